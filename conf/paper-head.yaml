# Trains checkpoints/paper-head.ckpt, the head of mrf-mp-gamp-cnn: the paper's per-symbol head, narrow. Algorithm 1 on
# all taps is too slow to train behind on a CPU, so the same untrained iteration on a shortlist stands in for it.
format_version: 1
model:
  learn: head
  head_rate: 0.004
  rate_decay: 0.65
  head: {kind: symbol, widths: [8, 16], smooth_channel: false}
  network: {layers: 10, tied: true, taps: 20, search_after: [4], centre_doppler: false}
data:
  train_bursts: 400
  validation_bursts: 32
  snr_db: [-8, 10]
  on_grid_share: 0.5
trainer:
  max_epochs: 6
