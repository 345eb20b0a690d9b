# `soft-ic` on more bursts of the crowds. A crowd has 1,000 packets in too few bursts to bound a rate of false devices.
format_version: 1
receivers: [soft-ic]
tasks:
  crowded: {task: set3-crowded, bursts: 200}
  massive: {task: set3-massive, bursts: 200}
  crowded with an amplifier: {task: set3-crowded, backoff_db: 3, linewidth_hz: 2, bursts: 200}
  160 of 200 send: {task: set3-massive, senders: 160, bursts: 200}
roc: false
out: runs/results/crowds-long
