# Layers that were trained on taps, on the operator `paths`. `make results` runs it.
format_version: 1
receivers: [lista@paths, lamp@paths, oamp@paths]
tasks: [spot]
roc: false
out: runs/results/on-paths
