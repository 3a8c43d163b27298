# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: false
  callbacks:
  - class_path: torch_dfot.lightning.DFEvaluation
    init_args:
      oracle:
        class_path: torch_dfot.oracles.GridShortestPath
        init_args:
          rows: 5
          cols: 5
      modes:
      - optimistic
      - independent
      - robust
      eps: 0.0
      paired: true
      extract: null
      name: df
      mmd: true
      geomloss: false
      figure: false
  - class_path: lightning.pytorch.callbacks.ModelCheckpoint
    init_args:
      dirpath: null
      filename: null
      monitor: val_df_mmd_total
      verbose: false
      save_last: true
      save_top_k: 1
      save_on_exception: false
      save_weights_only: false
      mode: min
      auto_insert_metric_name: true
      every_n_train_steps: null
      train_time_interval: null
      every_n_epochs: null
      save_on_train_epoch_end: null
      enable_version_counter: true
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 2
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: .
  enable_autolog_hparams: true
  model_registry: null
model:
  model:
    class_path: torch_dfot.models.MLP
    init_args:
      inputs: null
      outputs: null
      hidden:
      - 4
      residual: false
  loss:
    class_path: torch_dfot.DFLoss
    init_args:
      oracle:
        class_path: torch_dfot.oracles.GridShortestPath
        init_args:
          rows: 5
          cols: 5
      mode: optimistic
      eps: 0.0
      symmetry: null
      gradient: auto
      reduction: mean
      tol: 1.0e-09
      max_iter: null
      strict: true
      backend: native
      group: null
      solve_share: 1.0
      realism: null
      minibatch: null
  paired_loss: null
  noise_dim: null
  weight: 1.0
  lr: 0.03
  decay_steps: 500
  seed: 0
  scenarios: null
data:
  class_path: torch_dfot.lightning.GridDataModule
  init_args:
    rows: 5
    cols: 5
    held_out: 64
    batch_size: 256
    steps_per_epoch: 2
    seed: 0
ckpt_path: null
weights_only: null
