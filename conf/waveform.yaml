# Trains a complex alphabet together with `whole`, on a realistic link. It starts from four positive amplitudes
# (4-NPAM). The shipped alphabet `learned` was trained with this config.
format_version: 1
scenario:
  elevation_deg: 30
  clock_ppm: 2
  dilation: true
  codes: flat
  ebn0_db: 12.5
model:
  kind: whole
  learn_alphabet: true
  alphabet_rate: 0.04
  layer_rate: 0.01
  rate_decay: 0.7
data:
  batch_size: 1
  train_bursts: 160
  validation_bursts: 40
  # Training uses a lower Eb/N0 and a higher activity than the link, so that every step has errors to learn from.
  ranges: {ebn0_db: [7, 11], activity: [0.2, 0.35]}
trainer:
  max_epochs: 10
  accumulate_grad_batches: 2
