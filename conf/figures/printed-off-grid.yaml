# Algorithm 1 with the initial value that the paper gives, phi = 1. This sweep is slow.
format_version: 1
out: runs/figures/printed-off-grid
scenario: {on_grid: false}
axis: snr_db
values: [-6, 2, 10]
receivers: [mrf-mp-gamp-printed, genie]
max_bursts: 20
