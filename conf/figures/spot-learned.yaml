# The same with the learned alphabet and flat codes, which only `whole` can decode.
format_version: 1
receivers: [whole, whole-genie]
axis: ebn0_db
values: [6.7, 9, 11, 12.5, 15]
packets: 1000
scenario: {elevation_deg: 30, clock_ppm: 2, dilation: true, alphabet: learned, codes: flat}
out: runs/spot/learned
