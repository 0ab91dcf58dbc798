"""Handing a study to SLURM."""

from dataclasses import dataclass
from pathlib import Path

from hpcfield.api.common import PathLike, as_file_path, cluster_of
from hpcfield.api.studies import load_study
from hpcfield.engine import unfinished
from hpcfield.engine.clusters import slurm
from hpcfield.engine.clusters.scripts import submission_scripts, worker_script
from hpcfield.engine.clusters.sizing import size_cluster
from hpcfield.engine.driver import LOGS, plan_cohort
from hpcfield.engine.grouping import CohortWarnings
from hpcfield.engine.plan import StorePlan, check_disk
from hpcfield.errors import ComputeError, InputError


@dataclass(frozen=True)
class Submission:
    """What was handed to SLURM.

    Attributes
    ----------
    scripts : list of str
        The job scripts, each of which starts once the one before has ended.
    jobs : list of str
        SLURM's ids for them; none after a dry run.
    logs : Path
        The folder of the jobs' logs.
    """

    scripts: list[str]
    jobs: list[str]
    logs: Path


def submit(study: PathLike, *, cluster: PathLike, dry_run: bool = False) -> Submission:
    """Queue a study on SLURM, and return at once. What cannot fit is refused before that.

    Parameters
    ----------
    study : path
        The study file.
    cluster : path
        A cluster file with ``kind = "slurm"``.
    dry_run : bool
        Whether to return the job scripts without submitting them.

    Returns
    -------
    Submission
        The scripts, SLURM's ids for them, and the folder of their logs.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    cluster_file = as_file_path(cluster, "cluster").absolute()
    study_file = as_file_path(study, "study")
    where = cluster_of(cluster)
    loaded = load_study(study_file)
    if where.kind != "slurm":
        raise InputError(f'{cluster}: submit needs kind = "slurm". For this file, use `run`.')
    plans = plan_cohort(loaded.cohort, loaded.group, loaded.refused)
    size = size_cluster(where, plans)
    check_disk(plans, size.workers)
    _warn_of_replacements(plans)
    logs = loaded.out / LOGS
    subjects = len(loaded.participants)
    scripts = submission_scripts(where, size, study_file.absolute(), cluster_file, subjects)
    if dry_run:
        return Submission(scripts, [], logs)
    for script in scripts:
        slurm.check_script(script)
    if where.route == "driver":
        slurm.check_script(worker_script(where, size, logs, "trial"))
    logs.mkdir(parents=True, exist_ok=True)
    unfinished.announce(loaded.out, plans)
    return Submission(scripts, _queue_all(scripts, logs), logs)


def _queue_all(scripts: list[str], logs: Path) -> list[str]:
    """Queue each script after the one before, and return the jobs' ids; or else queue none."""
    jobs: list[slurm.QueuedJob] = []
    try:
        for script in scripts:
            jobs.append(slurm.submit_script(script, logs, after=jobs[-1] if jobs else None))
    except ComputeError as error:
        slurm.cancel(jobs)
        raise ComputeError(
            f"{error}. Nothing is queued. Submit again later; or, for an array that is over a "
            "limit on your jobs, with fewer workers."
        ) from None
    return [job.id for job in jobs]


def _warn_of_replacements(plans: list[StorePlan]) -> None:
    warnings = CohortWarnings()
    for plan in plans:
        if plan.redone_because:
            text = f"{plan.path}: it will be replaced, as {plan.redone_because}."
            warnings.add(plan.subject, [text])
    warnings.sum_up()
