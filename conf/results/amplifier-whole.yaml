# Heads of `whole`, on the link of conf/whole-head.yaml. `make amplifier-results` trains and runs them.
format_version: 1
receivers:
  whole as shipped: whole
  trained head, no ResNet: runs/results/heads/whole-plain
  trained head, with a ResNet: runs/results/heads/whole-resnet
tasks:
  amplifier: {task: spot, ebn0_db: 29, backoff_db: 3, linewidth_hz: 2}
roc: false
out: runs/results/amplifier-whole
