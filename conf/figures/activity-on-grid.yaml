# unfold sweep --config conf/figures/activity-on-grid.yaml
format_version: 1
out: runs/figures/activity-on-grid
scenario: {on_grid: true}
axis: activity
values: [0.05, 0.1, 0.2, 0.3]
receivers: [refined, unrolled, mrf-mp-gamp, mrf-mp-gamp-cnn, convsbl-gamp+mp, gmmv-amp+gamp, oracle-lmmse, genie]
max_bursts: 300
max_bursts_for: {mrf-mp-gamp: 12, mrf-mp-gamp-cnn: 12, convsbl-gamp+mp: 12, gmmv-amp+gamp: 12}
min_bursts: 100
target_errors: 1500
