# A price forecaster from 16 paired days, and 464 whose features and prices are not linked.
model:
  model:
    class_path: torch_dfot.models.MLP
    init_args: {inputs: 8, hidden: [32], outputs: 1}
  loss:
    class_path: torch_dfot.DFLoss
    init_args:
      gradient: spo+
      oracle: &oracle
        class_path: torch_dfot.datasets.energy_oracle
  paired_loss:
    class_path: torch_dfot.SPOPlusLoss
    init_args: {oracle: *oracle}
  weight: 3
  lr: 0.03
  decay_steps: &steps 300
data:
  class_path: torch_dfot.lightning.EnergyDataModule
  init_args: {pairs: 16}
trainer:
  max_steps: *steps
  callbacks:
    - class_path: torch_dfot.lightning.DFEvaluation
      init_args: {oracle: *oracle}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_df_regret, save_last: true}
