# Trains checkpoints/whole.ckpt.
format_version: 1
scenario:
  physical: true
  snr_db: -12
model:
  kind: whole
  layer_rate: 0.03
  rate_decay: 0.7
data:
  batch_size: 1
  train_bursts: 240
  validation_bursts: 40
  cases:
    - {ranges: {snr_db: [-20, -6]}, physical: false}
    - {ranges: {snr_db: [-18, -6], antenna_phase_deg: [0, 30]}}
    - {ranges: {snr_db: [-14, 0], activity: [0.05, 0.35]}, elevation_deg: 30, clock_ppm: 2, dilation: true}
    - ranges: {ebn0_db: [18, 30], activity: [0.05, 0.3], linewidth_hz: [0, 3], power_spread_db: [0, 10]}
      elevation_deg: 30
      clock_ppm: 2
      dilation: true
trainer:
  max_epochs: 4
  accumulate_grad_batches: 4
