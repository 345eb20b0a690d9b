# Heads of `unrolled`, adapted to labelled captures through an amplifier. `make amplifier-results` trains and runs them.
format_version: 1
receivers:
  unrolled as shipped: unrolled
  adapted, no ResNet: runs/results/heads/unrolled-plain
  adapted, with ResNets: runs/results/heads/unrolled-resnet
tasks:
  amplifier: {physical: true, snr_db: 12, backoff_db: 3, linewidth_hz: 2}
roc: false
out: runs/results/amplifier-unrolled
