# What training adds to the receivers of raw samples on an ideal transmitter. `make results` runs it.
format_version: 1
receivers: [soft-ic, soft-ic@untrained, whole, whole@untrained]
tasks: [set3-crowded]
out: runs/results/training-samples
