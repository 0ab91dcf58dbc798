#!/bin/bash
# A small job that drives the study and keeps Dask workers in the queue as jobs of their own.
#   sbatch slurm/driver.sbatch STUDY.toml CLUSTER.toml
#SBATCH --job-name=hpcfield-driver
#SBATCH --output=driver-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=24:00:00

hpcfield=("${HPCFIELD_PYTHON:-python}" -m hpcfield)
# Shortly before the wall time, go back into the queue. The next start resumes from the stores.
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1
"${hpcfield[@]}" run "$1" --cluster "$2" &
wait $!
