# Trains the layers of `attention` on raw samples at Set-3, with the complex ResNet head. Its result is not shipped.
format_version: 1
task: set3
model:
  kind: attention
  operator: samples
  network: {layers: 6}
  start_from: attention
  layer_rate: 0.02
  head_rate: 0.001
  rate_decay: 0.55
data:
  batch_size: 1
  train_bursts: 80
  validation_bursts: 16
  ranges: {ebn0_db: [10, 20], activity: [0.05, 0.4]}
trainer:
  max_epochs: 3
  accumulate_grad_batches: 2
