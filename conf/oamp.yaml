# Trains checkpoints/oamp.ckpt, on the same bursts as `attention`.
format_version: 1
model:
  kind: oamp
  args: {layers: 8, layer_loss: 0.2}
  layer_rate: 0.04
  rate_decay: 0.65
data:
  batch_size: 4
  train_bursts: 320
  validation_bursts: 32
  snr_db: [-11, 11]
  activity: [0.02, 0.3]
  on_grid_share: 0.15
  physical_share: 0.25
  cases: [{share: 0.1, activity: 0}]
trainer:
  max_epochs: 6
