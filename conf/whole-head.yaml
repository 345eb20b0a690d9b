# Trains a ResNet head for the shipped `whole`, with the paper's alphabet (NPAM) and a saturating amplifier.
format_version: 1
scenario:
  elevation_deg: 30
  clock_ppm: 2
  dilation: true
  ebn0_db: 29
  backoff_db: 3
  linewidth_hz: 2
model:
  kind: whole
  start_from: whole
  learn: head
  whole: {head_widths: [8]}
  head_rate: 0.004
  rate_decay: 0.7
data:
  batch_size: 1
  train_bursts: 100
  validation_bursts: 20
  activity: [0.15, 0.3]
trainer:
  max_epochs: 5
