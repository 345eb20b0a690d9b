# `soft-ic` where devices have directions of their own, on imperfect arrays, and in long bursts. `make results` runs it.
format_version: 1
receivers: [soft-ic]
tasks:
  Set-3 all over the sky: &sky {physical: true, ebn0_db: 12.5, alphabet: learned, codes: flat}
  with powers spread over 30 dB: {<<: *sky, ebn0_db: 25, power_spread_db: 30}
  set3 with unknown antenna phases: {task: set3, antenna_phase_deg: 180}
  set3 at 60 dB: {task: set3, ebn0_db: 60}
  set3 with 32 frames: {task: set3, frames: 32}
  set3 with 80 frames: {task: set3, frames: 80}
out: runs/results/sky
