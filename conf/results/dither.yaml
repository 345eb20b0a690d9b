# Dither and pilots. `make results` runs it.
format_version: 1
receivers: [soft-ic]
tasks:
  with clocks of 2 ppm: {task: set3-dithered, bursts: 100}
  with exact clocks: {task: set3-dithered, clock_ppm: 0, bursts: 100}
  crowded with QPSK and one pilot: {task: set3-crowded, alphabet: qpsk, pilots: 1}
  set3 at 25 dB with 16-QAM and two pilots: {task: set3, alphabet: 16qam, pilots: 2, ebn0_db: 25}
out: runs/results/dither
