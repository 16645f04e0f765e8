#!/bin/bash
# One run on several GPUs, with an MPI rank for each. It goes back into the queue until it is done.
#   sbatch mpi.sbatch JOB.toml [options of tnsp run]
#
#SBATCH --job-name=tnsp
#SBATCH --time=4:00:00
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --mem=64G
#SBATCH --requeue
#SBATCH --signal=USR1@180
#SBATCH --open-mode=append
set -u
: "${1:?name a job file}"

tnsp=(tnsp) # or: tnsp=(apptainer run --nv tnsp.sif)
mpi=pmi2    # for MPICH, as in the images; pmix for Open MPI

# Each rank takes one of its node's GPUs by itself.
status=0
srun --mpi="$mpi" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    "${tnsp[@]}" run --device cuda "$@" || status=$?
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
