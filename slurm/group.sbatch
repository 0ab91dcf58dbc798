#!/bin/bash
# The step after array.sbatch: it finishes whatever is left of the study, and fails if any subject does.
#   sbatch --dependency=afterany:ARRAY_JOB slurm/group.sbatch STUDY.toml
#SBATCH --job-name=hpcfield-group
#SBATCH --output=group-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00

# Shortly before the wall time, the supervisor stops the run and puts this job back into the queue.
exec "${HPCFIELD_PYTHON:-python}" -P -m hpcfield.engine.clusters.supervisor "$0" "$@" -- \
    run "$1" --workers 1 --threads "$SLURM_CPUS_PER_TASK"
