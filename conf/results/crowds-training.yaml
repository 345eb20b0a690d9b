# `soft-ic` against its start, whose constants were tuned by hand on validation bursts. `make results` runs it.
format_version: 1
receivers: [soft-ic, soft-ic@untrained]
tasks:
  set3-crowded: {task: set3-crowded}
  with an amplifier: {task: set3-crowded, backoff_db: 3, linewidth_hz: 2}
roc: false
out: runs/results/crowds-training
