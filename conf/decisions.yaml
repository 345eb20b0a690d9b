# Trains the classifiers of scripts/learned_decisions.py. All that `soft-ic` has learned is frozen.
format_version: 1
task: set3-crowded
model:
  kind: scripts/learned_decisions.py:LearnedDecisions
  start_from: soft-ic
  freeze: [layers.*, sensing.*, readout.*]
  layer_rate: 0.03
data:
  batch_size: 1
  train_bursts: 50
  validation_bursts: 4
  cases:
    - {ranges: {activity: [0.7, 1]}}
    - {ranges: {activity: [0.7, 1], backoff_db: [2, 5], linewidth_hz: [0, 3]}}
trainer:
  max_epochs: 4
