# Adapts the head of `unrolled` to labelled captures:
#   unfold fit --config=conf/adapt.yaml --data.captures=FILE --run_name=NAME
format_version: 1
model:
  start_from: unrolled
  learn: head
  head: {chip_widths: [8]}
  head_rate: 0.01
  rate_decay: 0.8
data:
  batch_size: 4
  held_out: 0.15
trainer:
  max_epochs: 11
