# Trains checkpoints/attention.ckpt.
# The gates of the learned denoiser start near zero, so the untrained model behaves like the paper's layers.
format_version: 1
model:
  kind: attention
  network: {layers: 6}
  rate_decay: 0.65
data:
  batch_size: 2
  train_bursts: 320
  validation_bursts: 32
  snr_db: [-11, 11]
  activity: [0.02, 0.3]
  on_grid_share: 0.15
  physical_share: 0.25
  cases: [{share: 0.1, activity: 0}]
trainer:
  max_epochs: 6
