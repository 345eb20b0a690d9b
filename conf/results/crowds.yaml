# `soft-ic` and `whole` in crowds that are not tasks. `make results` runs it.
format_version: 1
receivers: [soft-ic, whole]
tasks:
  160 of 200 send: {task: set3-massive, senders: 160, bursts: 7}
  250 of 300 send: {task: set3-massive, devices: 300, senders: 250, bursts: 4}
  crowded and overhead: {task: set3-crowded, elevation_deg: 90}
  crowded with 10 dB of power spread: {task: set3-crowded, power_spread_db: 10}
  crowded with an amplifier: {task: set3-crowded, backoff_db: 3, linewidth_hz: 2}
  crowded with 55 devices: {task: set3-crowded, devices: 55, bursts: 19}
  noise alone: {task: set3, activity: 0, bursts: 300}
out: runs/results/crowds
