# A map from a patient's costs on day 50 to those on day 150, learnt from the two days' visits without pairs.
model:
  model:
    class_path: torch_dfot.models.MLP
    init_args: {inputs: 4, outputs: 4, residual: true}
  loss:
    class_path: torch_dfot.DFLoss
    init_args:
      gradient: spo+
      oracle: &oracle
        class_path: torch_dfot.oracles.Vertices
        init_args:
          vertices: [[3, 3, 3, 1], [6, 2, 2, 0], [2, 6, 2, 0], [2, 2, 6, 0], [3, 3, 2, 2]]
  lr: 0.001
  decay_steps: &steps 200
data:
  class_path: torch_dfot.lightning.ParkinsonsDataModule
  init_args: {early: 50, late: 150}
trainer:
  max_steps: *steps
  callbacks:
    - class_path: torch_dfot.lightning.DFEvaluation
      init_args: {oracle: *oracle}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_df_optimistic, save_last: true}
