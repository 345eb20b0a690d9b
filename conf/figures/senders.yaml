# Packets lost against the number of devices that send, at Set-3 with two frames.
format_version: 1
task: set3-crowded
receivers: [soft-ic, whole, attention@samples, whole-genie]
axis: senders
values: [5, 10, 20, 30, 40]
packets: 1000
out: runs/figures/senders
