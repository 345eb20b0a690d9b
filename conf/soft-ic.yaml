# Trains checkpoints/soft-ic.ckpt on a crowded beam at Set-3, with and without an amplifier and phase noise.
format_version: 1
scenario:
  elevation_deg: 30
  clock_ppm: 2
  dilation: true
  ebn0_db: 12.5
  alphabet: learned
  codes: flat
  frames: 2
  activity: 1
model:
  kind: soft-ic
  layer_rate: 0.02
  rate_decay: 0.6
  loss_weights: {nmse: 0.1, w: 0.3}
data:
  batch_size: 1
  train_bursts: 32
  validation_bursts: 4
  cases:
    - {ranges: {activity: [0.5, 1]}}
    - {ranges: {activity: [0.5, 1], backoff_db: [2, 5], linewidth_hz: [0, 3]}}
trainer:
  max_epochs: 3
