# Layers that were trained on taps, and their start, on the operator `samples`. `make results` runs it.
format_version: 1
receivers:
  - attention@samples
  - attention@samples@untrained
  - unrolled@samples
  - unrolled@samples@untrained
  - lista@samples
  - lista@samples@untrained
  - lamp@samples
  - lamp@samples@untrained
  - oamp@samples
  - oamp@samples@untrained
tasks:
  set3: {task: set3}
  noise alone: {task: set3, activity: 0, bursts: 100}
roc: false
out: runs/results/on-samples
