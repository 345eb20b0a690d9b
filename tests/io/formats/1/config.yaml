format_version: 1
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: false
  use_distributed_sampler: false
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs
  enable_autolog_hparams: true
  model_registry: null
model:
  kind: unrolled
  network:
    layers: 3
    tied: false
    taps: 9
    search_after:
    - 2
    - 4
    components: 2
    sweeps: 2
    phi_taps: 12
    phi_start: acquired
    phi_ramp: true
    centre_doppler: true
    checkpointing: false
    constants: {}
  head:
    kind: device
    widths:
    - 2
    smooth_channel: true
  paths:
    layers: 12
    devices: 24
    paths: 6
    candidates: 12
    find_devices_before:
    - 3
    - 6
    find_paths_before:
    - 2
    - 4
    - 7
    - 9
  learn: both
  layer_rate: 0.02
  head_rate: 0.002
  rate_decay: 0.8
  clip_norm: 1.0
  start_from: null
data:
  batch_size: 2
  train_bursts: 4
  validation_bursts: 4
  test_bursts: 4
  snr_db: null
  activity: null
  on_grid_share: null
  physical_share: null
  seed: 0
  workers: 0
scenario:
  devices: 6
  activity: 0.3
  delay_bins: 8
  doppler_bins: 5
  frames: 6
  spacing_hz: 30000.0
  prefix: 24
  array_z: 2
  array_y: 3
  alphabet:
  - 1.0
  - 2.0
  - 3.0
  - 4.0
  profile: D
  delay_spread_s: null
  max_delay_samples: null
  max_doppler_hz: 20000.0
  on_grid: false
  physical: false
  power_spread_db: 0.0
  snr_db: 10.0
run_name: null
ckpt_path: null
weights_only: null
