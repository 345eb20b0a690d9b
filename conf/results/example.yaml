# The example of docs/unfolding.md, after one epoch on `samples`. `make example-results` trains it first.
format_version: 1
receivers:
  the example: runs/results/mine
  the example@untrained: runs/results/mine@untrained
tasks:
  set3: {task: set3}
  noise alone: {task: set3, activity: 0, bursts: 100}
allow_import: true
roc: false
out: runs/results/example
