# Trains checkpoints/attention-spot.ckpt: the layers of `attention`, on real paths.
format_version: 1
scenario:
  elevation_deg: 30
  clock_ppm: 2
  dilation: true
model:
  kind: attention
  operator: paths
  network: {layers: 6}
  start_from: attention
  layer_rate: 0.04
  head_rate: 0.001
  rate_decay: 0.55
data:
  batch_size: 1
  train_bursts: 160
  validation_bursts: 16
  cases:
    - {share: 0.35, ranges: {snr_db: [2, 16], activity: [0.2, 0.5]}}
    - {share: 0.4, ranges: {snr_db: [-4, 50], activity: [0.03, 0.18]}}
    - {share: 0.22, ranges: {snr_db: [-6, 20], activity: [0.03, 0.2]}, elevation_deg: null, clock_ppm: 0, dilation: false}
    - {share: 0.03, activity: 0}
trainer:
  max_epochs: 4
  accumulate_grad_batches: 2
