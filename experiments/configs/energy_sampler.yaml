# A sampler of daily energy prices, for a knapsack over the day's 48 half hours.
model:
  model:
    class_path: torch_dfot.models.MLP
    init_args: {hidden: [128]}
  loss:
    class_path: torch_dfot.DFLoss
    init_args:
      oracle: &oracle
        class_path: torch_dfot.datasets.energy_oracle
  lr: 0.03
  decay_steps: &steps 400
data:
  class_path: torch_dfot.lightning.EnergyDataModule
  init_args: {batch_size: 256}
trainer:
  max_steps: *steps
  callbacks:
    - class_path: torch_dfot.lightning.DFEvaluation
      init_args: {oracle: *oracle}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_df_mmd_total, save_last: true}
