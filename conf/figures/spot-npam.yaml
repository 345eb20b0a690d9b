# Packet error rate against Eb/N0 in a spot beam, with the paper's alphabet and codes.
format_version: 1
receivers: [whole, whole-genie, refined, unrolled]
axis: ebn0_db
values: [12.5, 17, 20.4, 23, 26.4, 36, 50]
packets: 1000
scenario: {elevation_deg: 30, clock_ppm: 2, dilation: true}
out: runs/spot/npam
