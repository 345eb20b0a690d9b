# Trains the paper's exact detector: the ResNet of Table II on the per-symbol input, with Adam at a rate of 1e-4.
# Its input comes from Algorithm 1 on all taps. This config is meant for a GPU. To try it on a CPU, add
#   --model.network.slots=32 --model.network.layers=8 --data.batch_size=1 --trainer.fast_dev_run=3
format_version: 1
model:
  learn: head
  head_rate: 0.0001
  rate_decay: 1.0
  clip_norm: null
  head:
    kind: symbol
    widths: [64, 64, 128, 128, 256, 256, 512, 512]
    smooth_channel: false
  network:  # the off-grid settings of mrf-mp-gamp; a test checks that they are equal
    layers: 150
    tied: true
    slots: 0
    search_after: []
    phi_taps: 64
    centre_doppler: false
    unit_gain: true
    energy_threshold: 0.1
    tolerance: 0.003  # switches on the stopping rule, and also stops an iteration that diverges
    rest: 7
    warm_up: 20
    predict_undamped: true
    constants:
      {residual_damping: 0.4, precision_damping: 0.4, mean_damping: 0.4, variance_damping: 0.4, alpha: 4.0, beta: 0.15,
       evidence_temperature: 1.0, symbol_temperature: 1.0, start_mixture: 0.7, pseudo_count: 20.0,
       noise_pooling: 1.0, noise_step: 1.0, mixture_step: 1.0, start_variance: 1.0, activity_threshold: 4.0}
data:
  batch_size: 2  # two bursts have 128 symbols on average, which is the paper's batch size
  train_bursts: 8000
  validation_bursts: 2000
  test_bursts: 2000
