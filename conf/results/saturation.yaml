# The amplifier's curve, learned without labels. `make saturation-results` trains the runs first.
format_version: 1
receivers:
  soft-ic: soft-ic
tasks:
  set3-saturated:
    receivers:
      tuned by hand: scripts/amplifiers.py:Tolerant
      told Rapp's curve: scripts/amplifiers.py:OracleRapp
      learned on three seeds: runs/results/curves/rapp-*
  Saleh's amplifier:
    {task: set3-saturated, amplifier: saleh, backoff_db: 0, receivers: {learned: runs/results/curves/saleh-1}}
  no amplifier: {task: set3-saturated, backoff_db: null, receivers: {learned: runs/results/curves/ideal-1}}
out: runs/results/saturation
