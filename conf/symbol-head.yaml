# Trains checkpoints/symbol-head.ckpt, a narrow version of the paper's per-symbol CNN.
# The layers are those of `unrolled`, and are frozen.
format_version: 1
model:
  start_from: unrolled
  learn: head
  head_rate: 0.004
  rate_decay: 0.65
  head: {kind: symbol, widths: [8, 16], smooth_channel: false}
data:
  train_bursts: 400
  validation_bursts: 32
  snr_db: [-4, 8]
  on_grid_share: 0.5
trainer:
  max_epochs: 6
