# What training adds to the receivers that read raw samples. `make results` runs it.
format_version: 1
receivers: [whole, whole@untrained]
tasks: [set3]
roc: false
out: runs/results/training-samples
