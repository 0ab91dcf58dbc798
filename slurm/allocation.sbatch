#!/bin/bash
# Dask inside one allocation: a worker for each task, on as many nodes as SLURM chooses.
#   sbatch slurm/allocation.sbatch STUDY.toml CLUSTER.toml     (with route = "allocation")
#SBATCH --job-name=hpcfield-allocation
#SBATCH --output=allocation-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00

# Shortly before the wall time, the supervisor stops the run and puts this job back into the queue.
exec "${HPCFIELD_PYTHON:-python}" -P -m hpcfield.engine.clusters.supervisor "$0" "$@" -- \
    run "$1" --cluster "$2"
