# Trains checkpoints/paper-head.ckpt, the head of mrf-mp-gamp-cnn. It is a narrow version of the paper's per-symbol CNN.
# Algorithm 1 on all taps is too slow for training on a CPU. So the head's input comes from the same untrained
# iteration on a shortlist of taps.
format_version: 1
model:
  learn: head
  head_rate: 0.004
  rate_decay: 0.65
  head: {kind: symbol, widths: [8, 16], smooth_channel: false}
  network:
    layers: 14
    tied: true
    slots: 22
    search_after: []
    centre_doppler: false
    unit_gain: true
    energy_threshold: 0.1
    tolerance: 0.003
    warm_up: 10
    predict_undamped: true
    constants: {alpha: 4.0, beta: 0.3, evidence_temperature: 1.0, symbol_temperature: 1.5, start_mixture: 0.7}
data:
  train_bursts: 400
  validation_bursts: 32
  snr_db: [-8, 20]
  on_grid_share: 0.5
trainer:
  max_epochs: 6
