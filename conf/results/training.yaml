# What training adds: models against the weights with which their training starts. `make results` runs it.
format_version: 1
receivers:
  attention: attention
  attention, gates opened by hand: scripts/open_gates.py:OpenGates
  attention@untrained: attention@untrained
  unrolled: unrolled
  unrolled@untrained: unrolled@untrained
  lamp: lamp
  lamp@untrained: lamp@untrained
tasks: [paper]
out: runs/results/training
