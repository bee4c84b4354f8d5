#!/usr/bin/env bash
# Share the simulation study among the GPUs of several nodes. In a clone, with tmjax's environment active:
#     sbatch scripts/slurm_study.sh --preset paper --out runs/paper
# Submit it again to resume. Add your site's account and partition. This script has not been run on a cluster.
#SBATCH --job-name=tmjax-study
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --mem=64G
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@120
set -euo pipefail

# Each task takes one GPU and its own share of the replicates. They share nothing but the folder.
srun python -m experiments.simulation_study "$@"
python -m experiments.simulation_study "$@" --figures-only
