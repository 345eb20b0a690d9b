# Trains checkpoints/soft-ic.ckpt at Set-3: on light loads, and on crowds with and without an amplifier.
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
  freeze: layers.*  # their gradient misses the searches, and lowers `noise_scale` until crowds need more rounds
  layer_rate: 0.02
  rate_decay: 0.6
  loss_weights: {nmse: 0.1, w: 0.3}
data:
  batch_size: 1
  train_bursts: 96
  validation_bursts: 12
  cases:
    - {ranges: {activity: [0.05, 0.3], ebn0_db: [8.5, 12.5]}}
    - {ranges: {activity: [0.5, 1]}}
    - {ranges: {activity: [0.5, 1], backoff_db: [2, 5], linewidth_hz: [0, 3]}}
trainer:
  max_epochs: 4
  accumulate_grad_batches: 3
