# The run on a table that each release records. Its checkpoint also holds a pool of decisions.
model:
  model:
    class_path: torch_dfot.models.MLP
    init_args: {inputs: 2, outputs: 4}
  loss:
    class_path: torch_dfot.DFLoss
    init_args:
      gradient: debiased
      solve_share: 0.3
      oracle: &oracle
        class_path: torch_dfot.oracles.Cached
        init_args:
          oracle:
            class_path: torch_dfot.oracles.Ranking
            init_args: {weights: [3, 2, 1, 0]}
  noise_dim: 2
data:
  class_path: torch_dfot.lightning.TableDataModule
  init_args: {path: costs.csv, read: {missing: drop-rows}, batch_size: 16}
trainer:
  callbacks:
    - class_path: torch_dfot.lightning.DFEvaluation
      init_args: {oracle: *oracle}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {save_last: true}
