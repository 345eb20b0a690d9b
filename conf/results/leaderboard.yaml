# Every shipped receiver on every task. `make results` runs it.
format_version: 1
receivers: [shipped, attention@samples, genie, whole-genie]
tasks: [paper, paper-crowded, spot, spot-crowded, set3, set3-amplifier, set3-crowded, set3-massive]
roc: false
out: runs/results/leaderboard
