# Weak signals in the paper's scenario, for the ROC of activity detection. `make results` runs it.
format_version: 1
receivers: [lamp, attention, refined]
tasks:
  paper at -12 dB: {snr_db: -12}
out: runs/results/weak
