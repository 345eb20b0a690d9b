# The example of docs/unfolding.md, after one epoch on `beams`. `make example-results` trains it first.
format_version: 1
receivers:
  the example: runs/results/mine
  the example@untrained: runs/results/mine@untrained
tasks: [set3]
allow_import: true
out: runs/results/example
