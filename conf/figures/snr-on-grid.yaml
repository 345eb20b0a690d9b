# unfold sweep --config conf/figures/snr-on-grid.yaml
format_version: 1
out: runs/figures/snr-on-grid
scenario: {on_grid: true}
axis: snr_db
values: [-10, -6, -2, 0, 2, 6, 10]
receivers:
  [refined, unrolled, mrf-mp-gamp, mrf-mp-gamp-cnn, convsbl-published, gmmv-published, convsbl-gamp+mp, gmmv-amp+gamp,
   oracle-lmmse, genie]
max_bursts: 300
max_bursts_for:
  mrf-mp-gamp: 20
  mrf-mp-gamp-cnn: 20
  convsbl-published: 20
  gmmv-published: 20
  convsbl-gamp+mp: 20
  gmmv-amp+gamp: 20
more_at: [-10, -6, -2, 0, 2, 6, 10]  # the paper's claims refer to these points
more_bursts: 60
min_bursts: 100
target_errors: 1500
