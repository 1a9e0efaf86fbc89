#!/bin/bash
#SBATCH --job-name=netdro
#SBATCH --ntasks=6
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Usage: sbatch job.sbatch CONFIG DIR
# First load your site's MPI, and activate the environment that has netdro.
set -euo pipefail

# --resume starts afresh if DIR is new, so a job that is pre-empted and requeued carries on by itself.
# The time limit ends the run in good order before Slurm's does. For Open MPI, use --mpi=pmix.
srun --mpi=pmi2 --kill-on-bad-exit netdro run "$1" --out "$2" --resume --set algorithm.time_limit=3300
