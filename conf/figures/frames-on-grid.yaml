# unfold sweep --config conf/figures/frames-on-grid.yaml
format_version: 1
out: runs/figures/frames-on-grid
scenario: {on_grid: true}
axis: frames
values: [1, 2, 4, 6, 8, 12, 18]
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
# The paper's claims refer to these points. For the default scenario, the claims are checked on the SNR sweep.
more_at: [1, 12]
more_bursts: 60
min_bursts: 100
target_errors: 1500
