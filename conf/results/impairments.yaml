# `whole` on links that are not tasks. `make results` runs it.
format_version: 1
receivers: [whole]
tasks:
  paper at -17 dB: {snr_db: -17}
  spot at -10 dB: {task: spot, snr_db: -10}
  with unknown antenna phases: {task: spot, snr_db: -10, antenna_phase_deg: 180}
  with a tone and DC at 20 dB: {task: spot, snr_db: -10, tone_db: 20, dc_db: 20}
  with 4 interfering devices: {task: spot, snr_db: -10, strangers: 4}
  spot at 60 dB: {task: spot, snr_db: 60}
  set3 with noise alone: {task: set3, activity: 0, bursts: 500}
out: runs/results/impairments
