# `soft-ic` with learned decisions, and with a ResNet head. `make decision-results` trains them first.
format_version: 1
receivers:
  soft-ic: soft-ic
  learned decisions: runs/results/classifiers
  a ResNet head: runs/results/resnet
tasks:
  set3-crowded: {task: set3-crowded}
  with an amplifier: {task: set3-crowded, backoff_db: 3, linewidth_hz: 2}
allow_import: true
roc: false
out: runs/results/decisions
