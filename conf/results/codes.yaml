# Three codebooks on the same devices, paths and noise. `make code-results` trains the last one first.
format_version: 1
receivers: [attention-spot]
tasks:
  Gaussian codes: {task: spot-crowded, bursts: 166}
  flat codes: {task: spot-crowded, bursts: 166, codes: flat}
  learned codes: {task: spot-crowded, bursts: 166, codes: runs/results/codebook/codes.npz}
out: runs/results/codes
