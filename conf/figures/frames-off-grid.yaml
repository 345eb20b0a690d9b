# unfold sweep --config conf/figures/frames-off-grid.yaml
format_version: 1
out: runs/figures/frames-off-grid
scenario: {on_grid: false}
axis: frames
values: [1, 2, 4, 6, 8, 12, 18]
receivers:
  [refined, unrolled, mrf-mp-gamp, mrf-mp-gamp-cnn,
   oracle-lmmse, genie]
max_bursts: 300
max_bursts_for:
  mrf-mp-gamp: 20
  mrf-mp-gamp-cnn: 20
# The paper's claims refer to these points. For the default scenario, the claims are checked on the SNR sweep.
more_at: [6, 12, 18]
more_bursts: 60
min_bursts: 100
target_errors: 1500
