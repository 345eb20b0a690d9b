# Algorithm 1 from the printed start, phi = 1. It is slow, and no claim names it.
format_version: 1
out: runs/figures/printed-off-grid
scenario: {on_grid: false}
axis: snr_db
values: [-6, 2, 10]
receivers: [mrf-mp-gamp-printed, genie]
max_bursts: 20
