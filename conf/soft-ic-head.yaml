# Trains a complex ResNet head for the shipped `soft-ic`, on crowds with an amplifier and phase noise.
format_version: 1
task: set3-crowded
scenario: {backoff_db: 3, linewidth_hz: 2}
model:
  kind: soft-ic
  args: {head_widths: [8]}
  start_from: soft-ic
  learn: head
  head_rate: 0.003
  rate_decay: 0.6
data:
  batch_size: 1
  train_bursts: 80
  validation_bursts: 8
  ranges: {activity: [0.5, 1]}
trainer:
  max_epochs: 4
