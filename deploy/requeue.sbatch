#!/bin/bash
# One run, however long: before each time limit it saves, and goes back into the queue.
#   sbatch requeue.sbatch JOB.toml [options of tnsp run]
#
#SBATCH --job-name=tnsp
#SBATCH --time=4:00:00
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --requeue
#SBATCH --signal=USR1@180
#SBATCH --open-mode=append
set -u
: "${1:?name a job file}"

tnsp=(tnsp) # or: tnsp=(apptainer run --nv tnsp.sif)

# The signal goes to what srun starts, and not to this script.
status=0
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" "${tnsp[@]}" run "$@" || status=$?
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
