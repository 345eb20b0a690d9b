# Trains one codebook for `attention-spot` in a crowded spot. The receiver is frozen, so any gain is that of the codes.
format_version: 1
task: spot-crowded
scenario: {codes: flat}
model:
  kind: attention
  operator: paths
  network: {layers: 6}
  start_from: attention-spot
  learn: codes
  learn_codes: true
  constant_modulus: false
  codebook_rate: 0.02
data:
  batch_size: 2
  train_bursts: 100
  validation_bursts: 16
trainer:
  max_epochs: 8
