# Trains checkpoints/attention-spot.ckpt: the layers of `attention`, on real paths.
format_version: 1
scenario:
  elevation_deg: 30
  clock_ppm: 2
  dilation: true
model:
  kind: attention
  operator: paths
  network: {layers: 6, search_after: [2, 4]}
  start_from: attention
  layer_rate: 0.04
  head_rate: 0.004
  rate_decay: 0.6
data:
  batch_size: 1
  train_bursts: 160
  validation_bursts: 24
  cases:
    - {share: 0.45, ranges: {snr_db: [2, 16], activity: [0.2, 0.4]}}
    - {share: 0.25, ranges: {snr_db: [-6, 40], activity: [0.03, 0.25]}}
    - {share: 0.25, ranges: {snr_db: [-6, 12], activity: [0.03, 0.25]}, elevation_deg: null, clock_ppm: 0, dilation: false}
    - {share: 0.05, activity: 0}
trainer:
  max_epochs: 5
