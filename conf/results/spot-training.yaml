# `attention-spot`, and the weights from which its training starts. `make results` runs it.
format_version: 1
receivers: [attention-spot, attention@paths]
tasks: [spot-crowded]
out: runs/results/spot-training
