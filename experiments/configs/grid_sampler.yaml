# A sampler of arc costs that are like the synthetic target's, and lead to the same shortest paths.
model:
  model:
    class_path: torch_dfot.models.MLP
    init_args: {hidden: [128]}
  loss:
    class_path: torch_dfot.DFLoss
    init_args:
      oracle: &oracle
        class_path: torch_dfot.oracles.GridShortestPath
        init_args: {rows: 5, cols: 5}
  lr: 0.03
  decay_steps: &steps 500
data:
  class_path: torch_dfot.lightning.GridDataModule
  init_args: {rows: 5, cols: 5}
trainer:
  max_steps: *steps
  callbacks:
    - class_path: torch_dfot.lightning.DFEvaluation
      init_args: {oracle: *oracle}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_df_mmd_total, save_last: true}
