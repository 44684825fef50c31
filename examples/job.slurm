#!/usr/bin/env bash
# A template that has not been run on a cluster: adapt the modules, the paths and the launcher.
#SBATCH --job-name=podrecycle
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --cpus-per-task=1
#SBATCH --time=24:00:00
set -euo pipefail

module load petsc python  # the stack that your program was built with
source "$HOME/venvs/podrecycle/bin/activate"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

space=$SLURM_SUBMIT_DIR/space.pod
srun --cpu-bind=cores ./app -python \
  -ksp_type python -ksp_python_type petsc_podrecycle.PODRecycle \
  -ksp_podrecycle_fallback auto \
  -pc_type python -pc_python_type petsc_podrecycle.RecycledGAMG \
  -ksp_podrecycle_save "$space" -ksp_podrecycle_load "$space"
