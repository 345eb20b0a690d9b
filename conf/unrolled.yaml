# Trains checkpoints/unrolled.ckpt.
format_version: 1
model:
  rate_decay: 0.78
data:
  train_bursts: 400
  snr_db: [-10, 10]
  activity: [0.02, 0.22]
  on_grid_share: 0.25
  physical_share: 0.25
trainer:
  max_epochs: 12
