# The head of `unrolled`, adapted to labelled captures through an amplifier. `make amplifier-results` trains it.
format_version: 1
receivers:
  unrolled as shipped: unrolled
  with an adapted head: runs/results/heads/unrolled
tasks:
  amplifier: {physical: true, snr_db: 12, backoff_db: 3, linewidth_hz: 2}
out: runs/results/amplifier
