"""Studies: planning and running them, and looking at their stores."""

from dataclasses import dataclass, replace
from pathlib import Path

from hpcfield.analysis.plausibility.doubts import trusting
from hpcfield.api.common import ClusterLike, PathLike, as_file_path, cluster_of, output
from hpcfield.api.reporting import refuse_foreign_files, update_report, warn_of_other_study
from hpcfield.engine.clusters.sizing import size_cluster, speed_up
from hpcfield.engine.clusters.supervisor import noting_machine_trouble
from hpcfield.engine.driver import no_group, plan_cohort, run_cohort
from hpcfield.engine.inspection import StoreStatus, find_stores, inspect_stores
from hpcfield.engine.plan import StorePlan, check_disk, peak_disk
from hpcfield.engine.pool import Mapper
from hpcfield.engine.progress import Activity, activity_in, counted_on_bar
from hpcfield.engine.repair import jobs_to_repair
from hpcfield.errors import InputError, warn_of
from hpcfield.study.stages import JOB_TYPES
from hpcfield.study.study import Study


@dataclass(frozen=True)
class Plan:
    """Estimates for what a study has left to do.

    Attributes
    ----------
    stores : list of StorePlan
        The estimates for each store, with `redone_because` if one that exists would be replaced.
    tasks : int
        The number of tasks that are left.
    workers : int
        The number of workers.
    threads : int
        The threads of each worker.
    memory_bytes : int
        The memory of each worker.
    disk_bytes : int
        The disk space at the peak, with scratch files.
    seconds : float
        The time of the whole run.
    files : int
        Roughly how many files and folders the run makes, which a quota may limit.
    """

    stores: list[StorePlan]
    tasks: int
    workers: int
    threads: int
    memory_bytes: int
    disk_bytes: int
    seconds: float
    files: int = 0


@dataclass(frozen=True)
class Status:
    """The state of the stores in a folder.

    Attributes
    ----------
    complete : bool
        Whether all are finished and undamaged.
    stores : list of StoreStatus
        Each store's `path`, `state`, `findings` and `problems`.
    report : Path or None
        The report, if `run` wrote one.
    activity : Activity or None
        The `workers_running`, `workers_pending` and `seconds_left` of a run that is under way.
    """

    complete: bool
    stores: list[StoreStatus]
    report: Path | None = None
    activity: Activity | None = None


def load_study(study: PathLike, shard: tuple[int, int] = (1, 1)) -> Study:
    """Read a study, issue its warnings, and refuse it if it would replace a user's file."""
    loaded = Study(as_file_path(study, "study"), shard)
    warn_of(loaded.notes)
    if loaded.file.has_report:
        refuse_foreign_files(loaded.out, loaded.manifest)
        warn_of_other_study(loaded)
    return loaded


def plan(study: PathLike, *, cluster: ClusterLike = None) -> Plan:
    """Estimate a study's tasks, memory, disk and time. Nothing is computed or written.

    What cannot fit the memory or the disk is refused.

    Parameters
    ----------
    study : path
        The study file.
    cluster : path or mapping, optional
        A cluster file, or its keys as in ``{"workers": 2, "threads": 1}``. By default the work runs
        on this machine.

    Returns
    -------
    Plan
        The estimates, and why any store would be computed again.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    where = cluster_of(cluster)
    loaded = load_study(study)
    stores = plan_cohort(loaded.cohort, loaded.group, loaded.refused)
    size = size_cluster(where, stores)
    check_disk(stores, size.workers)
    busy_workers = min(size.workers, sum(store.widest_stage for store in stores))
    return Plan(
        stores=stores,
        tasks=sum(store.tasks_left for store in stores),
        workers=size.workers,
        threads=size.threads,
        memory_bytes=size.memory_bytes,
        disk_bytes=peak_disk(stores, size.workers),
        seconds=sum(store.seconds for store in stores) / speed_up(busy_workers * size.threads),
        files=sum(store.files for store in stores),
    )


def run(
    study: PathLike,
    *,
    cluster: ClusterLike = None,
    shard: tuple[int, int] | None = None,
    progress: bool = True,
) -> Status:
    """Compute what a study still lacks, and write its summary and its report.

    If a participant fails, the others are finished before the error is raised.

    Parameters
    ----------
    study : path
        The study file.
    cluster : path or mapping, optional
        A cluster file, or its keys as in ``{"workers": 2, "threads": 1}``. By default the work runs
        on this machine.
    shard : (int, int), optional
        With (i, n), take only every n-th participant from the i-th on, as one job of an array does.
        The group stage and the report are then left to a later run.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    Status
        The state and the findings of each store, and the path of the report.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    first, stride = shard or (1, 1)
    if not 1 <= first <= stride:
        raise InputError(f"there is no shard {first} of {stride}. They count from 1.")
    with noting_machine_trouble():
        return _run(load_study(study, (first, stride)), cluster, stride == 1, progress)


def _run(loaded: Study, cluster: ClusterLike, is_whole: bool, progress: bool) -> Status:
    cohort = loaded.cohort
    group = loaded.group if is_whole else no_group
    has_report = is_whole and loaded.file.has_report

    def finish(mapper: Mapper) -> None:
        loaded.forget_old_failures([*cohort, *loaded.refused])
        if has_report:
            update_report(loaded, mapper)

    where = cluster_of(cluster)
    with trusting(loaded.file.cohort.trust):
        run_cohort(
            cohort,
            loaded.out,
            where,
            progress=progress,
            group=group,
            finish=finish,
            refused=loaded.refused,
            is_whole_study=is_whole,
        )
    paths = [job.out for jobs in cohort.values() for job in jobs]
    if is_whole:
        paths += [stage.path(loaded.out) for stage in loaded.stages if stage.scope == "group"]
    found = _status(paths, thorough=False)
    return replace(found, report=loaded.out / "report.html" if has_report else None)


def status(folder: PathLike) -> Status:
    """Find how far the stores in a folder have come, and why any failed.

    Parameters
    ----------
    folder : path
        A study's output folder, or one store.

    Returns
    -------
    Status
        The state and the findings of each store.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    root = output(folder)
    found = _status(find_stores(root), thorough=False)
    return replace(found, activity=activity_in(root))


def verify(
    folder: PathLike, *, repair: bool = False, cluster: ClusterLike = None, progress: bool = True
) -> Status:
    """Compare every file of the stores in a folder with its checksum.

    Parameters
    ----------
    folder : path
        A study's output folder, or one store.
    repair : bool
        Whether to compute again what is damaged.
    cluster : path or mapping, optional
        A cluster file, or its keys as in ``{"workers": 2, "threads": 1}``. By default the work runs
        on this machine.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    Status
        The state of each store, after any repair.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    root = output(folder)
    paths = find_stores(root)
    found = _status(paths, thorough=True, progress=progress)
    damaged = [store for store in found.stores if store.state == "damaged"]
    if not repair:
        return found
    where = cluster_of(cluster)
    # A store that cannot even be opened stays damaged, and its status gives the remedy.
    jobs, obstacles = jobs_to_repair([store.path for store in damaged if store.kind], JOB_TYPES)
    if jobs:
        run_cohort({"": jobs}, root.parent if root in paths else root, where, progress=progress)
    if obstacles:
        raise obstacles[0]
    return _status(paths, thorough=True, progress=progress) if jobs else found


def _status(paths: list[Path], *, thorough: bool, progress: bool = False) -> Status:
    inspected = inspect_stores(paths, JOB_TYPES, thorough=thorough)
    stores = list(counted_on_bar(inspected, "verifying", len(paths), shown=progress))
    return Status(all(store.state == "complete" for store in stores), stores)
