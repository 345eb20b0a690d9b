# Every task, with the receivers that can do it and its genie. `make results` runs it.
format_version: 1
receivers: [soft-ic, whole, whole-genie]
tasks:
  paper: &y
    receivers: [unrolled, symbol-head, paper-head, attention, lista, lamp, oamp, refined, attention-spot, soft-ic@paths, genie]
  paper-crowded: *y
  spot: *y
  spot-crowded: *y
  set3: &samples
    receivers: [lamp@beams, soft-ic@genie-search]
  set3-edge: *samples
  set3-amplifier: *samples
  set3-massive: *samples
  set3-crowded: *samples
  set3-tight: *samples
  set3-dithered: *samples
  set3-saturated: *samples
out: runs/results/leaderboard
