# unfold sweep --config conf/figures/twelve-frames-on-grid.yaml
# One point by itself. `make figures` leaves it out, since frames-on-grid.yaml has that point.
format_version: 1
out: runs/figures/twelve-frames-on-grid
scenario: {on_grid: true}
axis: frames
values: [12]
receivers: [refined, unrolled, mrf-mp-gamp, mrf-mp-gamp-cnn, convsbl-gamp+mp, gmmv-amp+gamp, oracle-lmmse, genie]
max_bursts: 50
target_errors: 1500
