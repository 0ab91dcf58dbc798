#!/bin/bash
# A job array of subjects, for sites that forbid long-lived drivers. group.sbatch follows it.
#   sbatch --array=1-N slurm/array.sbatch STUDY.toml N
#SBATCH --job-name=hpcfield-array
#SBATCH --output=array-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00

hpcfield=("${HPCFIELD_PYTHON:-python}" -m hpcfield)
# Shortly before the wall time, go back into the queue. The next start resumes from the stores.
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1
"${hpcfield[@]}" run "$1" --shard "$SLURM_ARRAY_TASK_ID/$2" --workers 1 --threads "$SLURM_CPUS_PER_TASK" &
wait $!
