# Learns the devices' amplifier from raw samples, with or without labels:
#   unfold fit --config=conf/amplifier.yaml --data.captures=FILE --run_name=NAME
# or from a simulated link, with --task=set3-saturated in place of the captures.
format_version: 1
model:
  kind: soft-ic
  start_from: soft-ic
  learn_amplifier: true
  freeze: [layers, readout, sensing.em]
  layer_rate: 0.03
  rate_decay: 0.5
data:
  batch_size: 1
  train_bursts: 20
  validation_bursts: 2
  held_out: 0.1
trainer:
  max_epochs: 3
