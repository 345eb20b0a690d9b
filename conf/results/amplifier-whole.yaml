# A head for `whole`, on the link of conf/whole-head.yaml. `make amplifier-results` trains it.
format_version: 1
receivers:
  whole as shipped: whole
  with a trained head: runs/results/heads/whole
tasks:
  amplifier: {task: spot, ebn0_db: 29, backoff_db: 3, linewidth_hz: 2}
roc: false
out: runs/results/amplifier-whole
