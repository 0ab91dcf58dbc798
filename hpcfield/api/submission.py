"""Handing a study to SLURM."""

from dataclasses import dataclass
from pathlib import Path

from hpcfield.api.common import PathLike, cluster_of
from hpcfield.batch.clusters import slurm
from hpcfield.batch.clusters.scripts import submission_scripts, worker_script
from hpcfield.batch.clusters.sizing import size_cluster
from hpcfield.batch.driver import LOGS, plan_cohort
from hpcfield.batch.plan import check_disk
from hpcfield.batch.study import Study
from hpcfield.errors import InputError


@dataclass(frozen=True)
class Submission:
    """The scripts, and SLURM's ids for them unless this was a dry run."""

    scripts: list[str]
    jobs: list[str]
    logs: Path


def submit(study: PathLike, *, cluster: PathLike, dry_run: bool = False) -> Submission:
    """Queue a study on SLURM and return at once. What cannot fit is refused before that."""
    where, loaded = cluster_of(cluster), Study(Path(study))
    if where.kind != "slurm":
        raise InputError(f'{cluster}: submit needs kind = "slurm". For this file, use `run`.')
    plans = plan_cohort(loaded.cohort, loaded.group)
    size, logs = size_cluster(where, plans), loaded.out / LOGS
    check_disk(plans, size.workers)
    files = Path(study).absolute(), Path(cluster).absolute()
    scripts = submission_scripts(where, size, *files, len(loaded.cohort))
    jobs: list[str] = []
    if not dry_run:
        for script in scripts + [worker_script(where, size, logs, "trial")] * (
            where.route == "driver"
        ):
            slurm.check_script(script)
        logs.mkdir(parents=True, exist_ok=True)
        for script in scripts:
            after = [f"--dependency=afterany:{job}" for job in jobs[-1:]]
            jobs.append(slurm.submit_script(script, logs, *after))
    return Submission(scripts, jobs, logs)
