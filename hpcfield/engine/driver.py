"""Running a cohort. Each subject is checked before it is computed, and fails alone."""

import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from hpcfield.engine import unfinished
from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.connection import connect
from hpcfield.engine.clusters.local import in_this_process
from hpcfield.engine.clusters.sizing import ClusterSize, size_cluster
from hpcfield.engine.clusters.supervisor import note_machine_trouble, note_progress
from hpcfield.engine.dispatch import Dispatcher, Ended
from hpcfield.engine.failure import Cause, Failure
from hpcfield.engine.flow import CHECK, Flow
from hpcfield.engine.grouping import CohortWarnings, some_of
from hpcfield.engine.job import Job
from hpcfield.engine.plan import Cohort, StorePlan, check_disk, plan_subject, with_prerequisites
from hpcfield.engine.pool import Mapper, Pool
from hpcfield.engine.progress import Meter, meter
from hpcfield.engine.worker import confirm_store
from hpcfield.errors import ComputeError, InputError
from hpcfield.store.failures import failure_log, note_failure
from hpcfield.store.leases import check_lease, lease
from hpcfield.store.store import FINISH, Store

LOGS = "logs"

Group = Callable[[Sequence[str]], list[Job]]  # the jobs that read these subjects' stores

# The subjects whose jobs could not even be described: the store to log that beside, and the cause.
Refused = Mapping[str, tuple[Path, InputError]]

_GROUP = ".group"  # no subject can have this name
_MOST_ROUNDS = 20  # of the group, each after subjects have lost files
_MOST_CAUSES = 5  # that the final error gives in full


def no_group(_: Sequence[str]) -> list[Job]:
    """List no jobs, for a run without a group stage."""
    return []


def run_cohort(
    cohort: Cohort,
    folder: Path,
    cluster: Cluster,
    *,
    progress: bool,
    group: Group = no_group,
    finish: Callable[[Mapper], object] = lambda _: None,
    refused: Refused | None = None,
    is_whole_study: bool = False,
) -> None:
    """Bring every job's store, all below `folder`, to completion; then raise what went wrong.

    The group is that of the subjects that succeed. `finish` is called even if some fail, and
    gets a `map` that uses any local worker processes. Those of a cluster are given back first.
    A whole study lists the stores that it has yet to make, so that `status` knows of them.
    """
    run = Run(cohort, group)
    run.refuse(refused or {})
    plans = run.plan()
    if plans:
        size = size_cluster(cluster, plans)
        check_disk(plans, size.workers)
        has_local_processes = cluster.kind == "local" and size.workers > 1
        with lease(folder, [plan.path for plan in plans]) as lease_folder:
            if is_whole_study:
                unfinished.announce(folder, plans)
            with _workers(run.cohort, plans, cluster, size, lease_folder, folder / LOGS) as pool:
                with meter(plans, lease_folder, shown=progress) as bar:
                    run.work(pool, plans, bar, lease_folder)
                if is_whole_study:
                    unfinished.withdraw(folder)
                if has_local_processes:
                    finish(pool.map)
            if not has_local_processes:
                finish(map)
    run.raise_failures()


def _workers(
    cohort: Cohort,
    plans: Sequence[StorePlan],
    cluster: Cluster,
    size: ClusterSize,
    lease_folder: Path,
    logs: Path,
) -> AbstractContextManager[Pool]:
    """Give the cluster's workers, or a thread of this process where that serves as well."""
    if cluster.kind == "local" and size.workers == 1 and not _needs_isolation(cohort, plans):
        return in_this_process(size.threads)
    modules = {type(job).__module__ for jobs in cohort.values() for job in jobs}
    return connect(cluster, size, lease_folder, logs, sorted(modules))


def _needs_isolation(cohort: Cohort, plans: Sequence[StorePlan]) -> bool:
    """Tell whether other subjects would suffer if one of them killed this process."""
    has_others = len(cohort) > 1 or "SLURM_ARRAY_TASK_ID" in os.environ
    return has_others and any(plan.tasks_left and plan.subject for plan in plans)


def _earlier_failures_last(cohort: Cohort) -> Cohort:
    """Put subjects that have failed before last, so that they cannot hold up every resumed run."""

    def has_failed_before(subject: str) -> bool:
        return any(failure_log(job.out).exists() for job in cohort[subject])

    return {subject: cohort[subject] for subject in sorted(cohort, key=has_failed_before)}


def _has_lost_a_file(_subject: str, jobs: Sequence[Job]) -> bool:
    try:
        return not all(Store(job.out).complete for job in jobs)
    except (InputError, OSError):
        return True


def plan_cohort(
    cohort: Cohort, group: Group = no_group, refused: Refused | None = None
) -> list[StorePlan]:
    """Return the plans of all subjects, with a warning for each one that cannot be planned."""
    run = Run(cohort, group, logged=False)
    run.refuse(refused or {})
    plans = run.plan()
    if not plans:
        raise next(iter(run.failures.values()))
    warnings = CohortWarnings()
    for subject, error in run.failures.items():
        warnings.add(subject, [f"{subject} will fail. {error}"])
    warnings.sum_up()
    return plans


class Run:
    """One attempt at a cohort, which collects each subject's first failure."""

    def __init__(self, cohort: Cohort, group: Group = no_group, *, logged: bool = True) -> None:
        self.cohort = dict(cohort)
        self.failures: dict[str, Exception] = {}
        self._group = group
        self._logged = logged
        self._warnings = CohortWarnings()

    def refuse(self, refused: Refused) -> None:
        """Count subjects as failed before anything is planned."""
        for subject, (store, error) in refused.items():
            self.cohort[subject] = []
            self._fail(subject, store, Failure.of(error))

    def surviving_subjects(self) -> list[str]:
        """List the subjects that have not failed."""
        return [name for name in self.cohort if name not in self.failures]

    def plan(self) -> list[StorePlan]:
        """Add the jobs that others need first, and estimate every store."""
        plans = []
        for subject in self.surviving_subjects():
            jobs = self.cohort[subject]
            try:
                self.cohort[subject] = with_prerequisites(jobs)
                plans += plan_subject(subject, self.cohort[subject])
            except InputError as error:
                self._fail(subject, jobs[0].out, Failure.of(error))
        return plans + plan_subject("", self._group_jobs(), plans)

    def work(self, pool: Pool, plans: Sequence[StorePlan], bar: Meter, lease_folder: Path) -> None:
        """Do all subjects, and then the group of those that have succeeded, under a lease."""
        widths: dict[str, int] = defaultdict(lambda: 1)
        for plan in plans:
            widths[plan.subject] = max(widths[plan.subject], plan.widest_stage)
        widths[_GROUP] = widths[""]

        def on_upkeep(workers_running: int, workers_pending: int) -> None:
            check_lease(lease_folder)
            bar.publish(workers_running, workers_pending)

        dispatcher = Dispatcher(pool, on_upkeep, bar.say)

        def compute(cohort: Cohort) -> None:
            flows = (Flow(name, jobs, widths[name]) for name, jobs in cohort.items())
            for ended in dispatcher.run(flows):
                self._record(ended, bar)

        complete = {plan.path for plan in plans if not plan.tasks_left}
        subjects = self._subjects_where(lambda name, jobs: not self._confirm(name, jobs, complete))
        if subjects or not self._confirm(_GROUP, self._group_jobs(), complete):
            compute(_earlier_failures_last(subjects))
            self._compute_group(compute)
        self._warnings.sum_up()

    def raise_failures(self) -> None:
        """Raise one error for all that failed, if any did."""
        if not self.failures:
            return
        subjects = [name for name in (*self.cohort, _GROUP) if name in self.failures]
        if len(self.cohort) == 1 or subjects == [_GROUP]:
            raise self.failures[subjects[0]]
        failed = len(self.cohort) - len(self.surviving_subjects())
        lines = [f"{failed} of {len(self.cohort)} participants failed."]
        lines += [f"{name}: {self.failures[name]}" for name in subjects[:_MOST_CAUSES]]
        if others := subjects[_MOST_CAUSES:]:
            lines.append(f"`hpcfield status` gives the causes for {some_of(others)}.")
        if all(isinstance(error, InputError) for error in self.failures.values()):
            raise InputError("\n".join(lines))
        raise ComputeError("\n".join(lines))

    def _group_jobs(self) -> list[Job]:
        return self._group(self.surviving_subjects())

    def _compute_group(self, compute: Callable[[Cohort], None]) -> None:
        """Compute the group, and again whatever its subjects have lost meanwhile.

        A file may be lost long after its subject is done, and even while the group reads it.
        """
        compute(self._subjects_where(_has_lost_a_file))
        for _ in range(_MOST_ROUNDS):
            self.failures.pop(_GROUP, None)
            compute({_GROUP: self._group_jobs()})
            damaged = self._subjects_where(_has_lost_a_file)
            if not damaged:
                break
            compute(damaged)

    def _subjects_where(self, test: Callable[[str, Sequence[Job]], bool]) -> Cohort:
        names = self.surviving_subjects()
        return {name: self.cohort[name] for name in names if test(name, self.cohort[name])}

    def _confirm(self, subject: str, jobs: Sequence[Job], complete: set[Path]) -> bool:
        """Tell whether a subject needs no worker, and if so issue its warnings."""
        if not all(job.out in complete for job in jobs):
            return False
        notes = []
        for job in jobs:
            try:
                found = confirm_store(job)
            except (InputError, ComputeError, OSError):
                return False  # a worker comes upon it again, and knows what to make of it
            if found is None:
                return False
            notes += found
        self._warnings.add(subject, notes)
        return True

    def _record(self, ended: Ended, bar: Meter) -> None:
        step = ended.step
        if isinstance(ended.result, Failure):
            error = self._fail(ended.subject, step.job.out, ended.result)
            if ended.result.cause is Cause.DISK_FULL:
                raise error  # every further subject would fail too, and leave its scratch files
            if ended.subject != _GROUP and self.surviving_subjects():
                bar.say(f"{ended.subject} failed, the others go on. {error}")
        elif step.stage == CHECK:
            self._warnings.add(ended.subject, ended.result.notes)
        elif step.stage == FINISH:
            self._warnings.add(ended.subject, ended.result)
        else:
            bar.advance(f"{ended.subject} {step.stage}".strip(), step.seconds)
            note_progress()

    def _fail(self, subject: str, store: Path, failure: Failure) -> Exception:
        error = failure.as_error(store)
        self.failures[subject] = error
        if failure.cause is Cause.MACHINE:
            note_machine_trouble()
        # A single command that refuses its input writes nothing, not even a log.
        is_refused_command = not subject and isinstance(error, InputError)
        if self._logged and not is_refused_command:
            note_failure(store, str(error), failure.details)
        return error
