#!/bin/bash
# One Dask worker. The driver submits this itself, with the run's private folder and a name.
#SBATCH --job-name=hpcfield-worker
#SBATCH --output=worker-%j.log
#SBATCH --no-requeue

exec "${HPCFIELD_PYTHON:-python}" -P -m hpcfield.engine.clusters.remote "$1" "$2"
