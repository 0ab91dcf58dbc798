#!/bin/bash
# A job array, each job of which takes every N-th subject,
# for sites that forbid long-lived drivers. group.sbatch follows it.
#   sbatch --array=1-N slurm/array.sbatch STUDY.toml N
#SBATCH --job-name=hpcfield-array
#SBATCH --output=array-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00

# Shortly before the wall time, the supervisor stops the run and puts this job back into the queue.
exec "${HPCFIELD_PYTHON:-python}" -P -m hpcfield.engine.clusters.supervisor "$0" "$@" -- \
    run "$1" --shard "$SLURM_ARRAY_TASK_ID/$2" --workers 1 --threads "$SLURM_CPUS_PER_TASK"
