# Layers that were trained on taps, on the operator `samples`. `make results` runs it.
format_version: 1
receivers: [unrolled@samples, lista@samples, lamp@samples, oamp@samples]
tasks: [set3]
roc: false
out: runs/results/on-samples
