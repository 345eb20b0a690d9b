# The default for y against `refined`, with one and two frames. `make results` runs it.
format_version: 1
receivers: [soft-ic@paths, refined]
tasks:
  paper with one frame: {frames: 1, snr_db: 15}
  paper with two: {frames: 2, snr_db: 12}
  physical with one: {physical: true, frames: 1, snr_db: 15}
  spot with two: {task: spot, frames: 2, snr_db: 14}
out: runs/results/few-frames
