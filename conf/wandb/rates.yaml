# A search over the learning rates of `unrolled`, as a wandb sweep. Do not pass this file to `unfold fit`.
#   wandb sweep conf/wandb/rates.yaml
#   wandb agent ENTITY/PROJECT/ID
# Any flag of `unfold fit` can be a parameter, under its dotted name.
project: leo-unfold
program: unfold
method: bayes
run_cap: 30
metric:
  name: val/loss
  goal: minimize
parameters:
  model.layer_rate: {distribution: log_uniform_values, min: 0.003, max: 0.1}
  model.head_rate: {distribution: log_uniform_values, min: 0.00003, max: 0.01}
  model.clip_norm: {values: [null, 1.0]}
  model.network.tied: {values: [false, true]}
  model.head.widths: {values: [[8], [8, 16]]}
command:
  - ${env}
  - ${program}
  - fit
  - --trainer.devices=1
  - --trainer.enable_progress_bar=false
  - ${args}
