# unfold sweep --config conf/figures/activity-off-grid.yaml
format_version: 1
out: runs/figures/activity-off-grid
scenario: {on_grid: false}
axis: activity
values: [0.05, 0.1, 0.2, 0.3]
receivers:
  [refined, unrolled, mrf-mp-gamp, mrf-mp-gamp-cnn,
   oracle-lmmse, genie]
max_bursts: 300
max_bursts_for:
  mrf-mp-gamp: 20
  mrf-mp-gamp-cnn: 20
# The paper's claims refer to these points. For the default scenario, the claims are checked on the SNR sweep.
more_at: [0.2, 0.3]
more_bursts: 60
min_bursts: 100
target_errors: 1500
