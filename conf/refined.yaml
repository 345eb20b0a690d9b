# Trains checkpoints/refined.ckpt.
format_version: 1
model:
  kind: refined
  layer_rate: 0.03
  rate_decay: 0.7
data:
  batch_size: 8
  train_bursts: 480
  snr_db: [-12, 12]
  activity: [0.02, 0.3]
  on_grid_share: 0.1
  physical_share: 0.15
trainer:
  max_epochs: 8
