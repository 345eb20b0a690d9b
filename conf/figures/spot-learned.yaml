# Packet error rate against Eb/N0 in a spot beam, with the learned alphabet and flat codes.
format_version: 1
receivers: [whole, whole-genie]
axis: ebn0_db
values: [6.7, 9, 11, 12.5, 15]
packets: 1000
scenario: {elevation_deg: 30, clock_ppm: 2, dilation: true, alphabet: learned, codes: flat}
out: runs/spot/learned
