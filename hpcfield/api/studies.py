"""Studies: planning and running them, and looking at their stores."""

from dataclasses import dataclass, replace
from pathlib import Path

from hpcfield.api.common import ClusterLike, PathLike, cluster_of, output
from hpcfield.api.reporting import write_into
from hpcfield.batch.clusters.sizing import size_cluster, speed_up
from hpcfield.batch.driver import no_group, plan_cohort, run_cohort
from hpcfield.batch.inspection import StoreStatus, find_stores, inspect_store
from hpcfield.batch.plan import StorePlan, check_disk, peak_disk
from hpcfield.batch.repair import jobs_to_repair
from hpcfield.batch.study import Study
from hpcfield.errors import InputError
from hpcfield.report.results import Mapper


@dataclass(frozen=True)
class Plan:
    """Estimates for what a study has left to do."""

    stores: list[StorePlan]
    tasks: int
    workers: int
    threads: int  # per worker
    memory_bytes: int  # per worker
    disk_bytes: int  # at the peak, with scratch files
    seconds: float


@dataclass(frozen=True)
class Status:
    """The stores in a folder; `complete` if all are finished and sound."""

    complete: bool
    stores: list[StoreStatus]
    report: Path | None = None  # that `run` wrote


def plan(study: PathLike, *, cluster: ClusterLike = None) -> Plan:
    """Estimate a study's tasks, memory, disk and time. Nothing is computed or written.

    What cannot fit the memory or the disk is refused.
    """
    where, loaded = cluster_of(cluster), Study(Path(study))
    stores = plan_cohort(loaded.cohort, loaded.group)
    size = size_cluster(where, stores)
    check_disk(stores, size.workers)
    busy = min(size.workers, sum(store.widest_stage for store in stores)) * size.threads
    return Plan(
        stores,
        sum(store.tasks_left for store in stores),
        size.workers,
        size.threads,
        size.memory_bytes,
        peak_disk(stores, size.workers),
        sum(store.seconds for store in stores) / speed_up(busy),
    )


def run(
    study: PathLike,
    *,
    cluster: ClusterLike = None,
    shard: tuple[int, int] | None = None,
    progress: bool = True,
) -> Status:
    """Compute what a study still lacks. If a subject fails, the rest finish before the error.

    A `shard` (i, n) takes only every n-th subject from the i-th on, as one job of an array does,
    and leaves the group stage and the report to a later run.
    """
    loaded, (first, stride) = Study(Path(study)), shard or (1, 1)
    if not 1 <= first <= stride:
        raise InputError(f"there is no shard {first} of {stride}. They count from 1.")
    cohort = dict(list(loaded.cohort.items())[first - 1 :: stride])
    group, reported = loaded.group if stride == 1 else no_group, stride == 1 and loaded.file.targets

    def finish(mapped: Mapper) -> None:
        if reported:
            loaded.manifest.write(loaded.out)
            write_into(loaded.out, mapped)

    run_cohort(
        cohort, loaded.out, cluster_of(cluster), progress=progress, group=group, finish=finish
    )
    jobs = [job for each in (*cohort.values(), group(list(cohort))) for job in each]
    found = _status([job.out for job in jobs], thorough=False)
    return replace(found, report=loaded.out / "report.html" if reported else None)


def status(folder: PathLike) -> Status:
    """How far the stores in a folder have come, and why any failed."""
    return _status(find_stores(output(folder)), thorough=False)


def verify(
    folder: PathLike, *, repair: bool = False, cluster: ClusterLike = None, progress: bool = True
) -> Status:
    """Compare every file with its checksum. `repair` recomputes what is damaged."""
    paths = find_stores(output(folder))
    found = _status(paths, thorough=True)
    damaged = [store.path for store in found.stores if store.state == "damaged"]
    if not (repair and damaged):
        return found
    where = cluster_of(cluster)
    run_cohort(
        jobs_to_repair(damaged),
        output(folder).parent if output(folder) in damaged else output(folder),
        where,
        progress=progress,
    )
    return _status(paths, thorough=True)


def _status(paths: list[Path], *, thorough: bool) -> Status:
    stores = [inspect_store(path, thorough=thorough) for path in paths]
    return Status(all(store.state == "complete" for store in stores), stores)
