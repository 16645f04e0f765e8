#!/bin/bash
# One run for each D, in JOB-D2.out and so on. Each goes back into the queue until it is done.
#   sbatch --array=2-8 array.sbatch JOB.toml [options of tnsp run]
# The job's steps must leave bond_dim to [state]. Compare the runs with: tnsp plot JOB-D*.out
#
#SBATCH --job-name=tnsp
#SBATCH --array=2-6
#SBATCH --time=4:00:00
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append
set -u
: "${1:?name a job file}"

tnsp=(tnsp) # or: tnsp=(apptainer run --nv tnsp.sif)
D=$SLURM_ARRAY_TASK_ID

# Only whole sweeps are saved, so one that outlasts the time limit would repeat without end.
most_restarts=${TNSP_MAX_RESTARTS:-20}

# Slurm warns this script, and srun hands the signal on.
warned=0
trap 'warned=1; kill -USR1 $!' USR1
srun --mpi=none --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    "${tnsp[@]}" run "$@" --set "state.bond_dim=$D" --out "${1%.toml}-D$D.out" &
wait $!
status=$?
if ((warned)); then # the signal has cut the wait short
    wait $!
    status=$?
fi

# A stopped run exits with 75, but srun reports a kill if that has ended other ranks.
if ((status == 75 || (warned && status != 0))); then
    if ((${SLURM_RESTART_COUNT:-0} >= most_restarts)); then
        echo "Not requeued: the job has used its $most_restarts restarts. If the log shows new" \
            "sweeps, submit it again. If it does not, one sweep needs a longer --time." >&2
        exit "$status"
    fi
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$D" # SLURM_JOB_ID may name the whole array
fi
exit "$status"
