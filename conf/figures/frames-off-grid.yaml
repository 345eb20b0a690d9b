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
more_at: [6, 12, 18]  # the points that claims name; they take the paper's default point from the SNR sweep
more_bursts: 60
min_bursts: 100
target_errors: 1500
