# unfold sweep --config conf/figures/snr-on-grid.yaml
format_version: 1
out: runs/figures/snr-on-grid
scenario: {on_grid: true}
axis: snr_db
values: [-10, -6, -2, 0, 2, 6, 10]
receivers: [refined, unrolled, mrf-mp-gamp, mrf-mp-gamp-cnn, convsbl-gamp+mp, gmmv-amp+gamp, oracle-lmmse, genie]
max_bursts: 300
max_bursts_for: {mrf-mp-gamp: 12, mrf-mp-gamp-cnn: 12, convsbl-gamp+mp: 12, gmmv-amp+gamp: 12}
min_bursts: 100
target_errors: 1500
