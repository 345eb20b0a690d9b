# python scripts/convergence.py --config conf/figures/convergence.yaml
format_version: 1
out: runs/figures/convergence
components: [1, 2, 4]
iterations: 150
bursts: 20
both_grids: true
