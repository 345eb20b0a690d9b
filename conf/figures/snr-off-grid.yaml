# unfold sweep --config conf/figures/snr-off-grid.yaml
format_version: 1
out: runs/figures/snr-off-grid
scenario: {on_grid: false}
axis: snr_db
values: [-10, -6, -2, 0, 2, 6, 10, 20]
receivers:
  [refined, unrolled, mrf-mp-gamp, mrf-mp-gamp-cnn,
   oracle-lmmse, genie]
max_bursts: 300
max_bursts_for:
  mrf-mp-gamp: 20
  mrf-mp-gamp-cnn: 20
more_at: [0, 2, 6, 10, 20]  # the paper's claims refer to these points
more_bursts: 60
min_bursts: 100
target_errors: 1500
