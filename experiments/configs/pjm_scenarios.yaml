# Tomorrow's price scenarios for a battery, from the load forecast, the temperatures and today's prices.
model:
  model:
    class_path: torch_dfot.models.MLP
    init_args: {hidden: [128]}
  loss:
    class_path: torch_dfot.DFEnergyLoss
    init_args:
      oracle: &oracle
        class_path: torch_dfot.oracles.Storage
        init_args: {capacity: 2, power: 0.5}
  lr: 0.01
  decay_steps: &steps 600
data:
  class_path: torch_dfot.lightning.TableDataModule
  init_args:
    path: $DFOT_DATA_DIR/pjm_storage_data.csv
    read: {value: da_price, missing: drop-rows}
    # The file has the measured temperatures, which stand in here for a weather forecast.
    inputs: [load_forecast, temp_dca]
    lags: [1]
    batch_size: 64
trainer:
  max_steps: *steps
  callbacks:
    - class_path: torch_dfot.lightning.DFEvaluation
      init_args: {oracle: *oracle, modes: [optimistic]}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_df_scenario_decisions, save_last: true}
