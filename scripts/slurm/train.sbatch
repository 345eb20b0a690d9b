#!/bin/bash
# Train on SLURM, and resume the same run after the time limit or a preemption. Arguments go to `unfold fit`:
#   sbatch scripts/slurm/train.sbatch --config=conf/unrolled.yaml --run_name=unrolled
# Activate the environment first. Options of sbatch, before the script's name, replace those below.
# Without a GPU, give sbatch --gpus-per-node=0, and the script --trainer.accelerator=cpu.
#SBATCH --job-name=unfold-fit
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The signal comes 300 s before the time limit. This must be longer than one validation plus one training step.
#SBATCH --signal=USR1@300
set -euo pipefail

# Asking for the GPU stops a job whose driver is too old, which would otherwise train on the CPU.
srun unfold fit \
    --trainer.accelerator=gpu \
    --trainer.num_nodes="$SLURM_NNODES" \
    --trainer.devices="$SLURM_NTASKS_PER_NODE" \
    --trainer.enable_progress_bar=false \
    --data.workers=$((SLURM_CPUS_PER_TASK - 1)) \
    "$@"
