#!/bin/bash
# Share one sweep between the cores of several nodes. Arguments go to `unfold sweep`:
#   sbatch scripts/slurm/sweep.sbatch --config=conf/figures/snr-off-grid.yaml --out=runs/snr
# Activate the environment first. If the time runs out, submit it again: it resumes, on any number of nodes.
#SBATCH --job-name=unfold-sweep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

export OMP_NUM_THREADS="$SLURM_CPUS_PER_TASK"
srun unfold sweep --num_nodes="$SLURM_NNODES" --devices="$SLURM_NTASKS_PER_NODE" "$@"
