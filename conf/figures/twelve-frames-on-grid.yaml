# unfold sweep --config conf/figures/twelve-frames-on-grid.yaml
# A single point, with 12 frames. `make figures` does not run it, because frames-on-grid.yaml includes this point.
format_version: 1
out: runs/figures/twelve-frames-on-grid
scenario: {on_grid: true}
axis: frames
values: [12]
receivers: [refined, unrolled, mrf-mp-gamp, mrf-mp-gamp-cnn, convsbl-gamp+mp, gmmv-amp+gamp, oracle-lmmse, genie]
max_bursts: 50
target_errors: 1500
