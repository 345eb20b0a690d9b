# `attention-spot`, and the weights from which its training starts. `make results` runs it.
format_version: 1
receivers: [attention-spot, attention@paths]
tasks:
  spot: {task: spot}
  spot at 60 dB: {task: spot, snr_db: 60}
  spot-crowded: {task: spot-crowded}
  paper: {task: paper}
  noise alone: {task: spot, activity: 0, bursts: 500}
roc: false
out: runs/results/spot-training
