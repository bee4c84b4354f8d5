#!/usr/bin/env bash
# Share one fit's chains among the GPUs of several nodes:
#     sbatch scripts/slurm_fit.sh data.csv --block month --chains 1024 --out results/
# Two minutes before the time limit the run gets SIGTERM, and saves. To go on with it:
#     sbatch scripts/slurm_fit.sh extend results/
# Add your site's account and partition. This script has not been run on a cluster.
#SBATCH --job-name=tmjax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@120
set -euo pipefail

if [ "${1:-}" != extend ]; then
  set -- fit "$@"
fi

# JAX gives each task one GPU, and finds the coordinator from SLURM's variables.
# The first task goes on to save the fit after the others have ended, so srun must not limit that wait.
srun --wait=0 tmjax "$@" --distributed
