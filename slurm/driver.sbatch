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

# Shortly before the wall time, the supervisor stops the run and puts this job back into the queue.
exec "${HPCFIELD_PYTHON:-python}" -P -m hpcfield.engine.clusters.supervisor "$0" "$@" -- \
    run "$1" --cluster "$2"
