# Layers that were trained on taps, and their start, on the operator `paths`. `make results` runs it.
format_version: 1
receivers: [lista@paths, lista@paths@untrained, lamp@paths, lamp@paths@untrained, oamp@paths, oamp@paths@untrained]
tasks:
  spot: {task: spot}
  spot-crowded: {task: spot-crowded}
  noise alone: {task: spot, activity: 0, bursts: 200}
roc: false
out: runs/results/on-paths
