"""Running a cohort: check every subject first, then compute. One failure stops no one else."""

import errno
import traceback
import uuid
import warnings
from asyncio import CancelledError
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from distributed import KilledWorker

from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.connection import Connection, connect
from hpcfield.engine.clusters.sizing import size_cluster
from hpcfield.engine.graph import Step, opening_steps, working_steps
from hpcfield.engine.homes import Homes
from hpcfield.engine.job import Job
from hpcfield.engine.plan import Cohort, StorePlan, check_disk, plan_subject, with_prerequisites
from hpcfield.engine.progress import Meter, meter
from hpcfield.errors import ComputeError, InputError, ResultWarning
from hpcfield.store.failures import failure_log, note_failure
from hpcfield.store.leases import lease
from hpcfield.store.store import Store

LOGS = "logs"


Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # `map`, or its like
Group = Callable[[Sequence[str]], list[Job]]  # the jobs that read these subjects' stores

# The subjects whose jobs could not even be described: the store to log that beside, and the cause.
Refused = Mapping[str, tuple[Path, InputError]]

_GROUP = ".group"  # no subject can have this name


def no_group(_: Sequence[str]) -> list[Job]:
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
) -> None:
    """Bring every job's store, all below `folder`, to completion; then raise what went wrong.

    The group is that of the subjects that succeed. `finish` is called even if some fail, and
    gets a `map` that uses any local worker processes. Those of a cluster are given back first.
    """
    run = Run(cohort, progress, group)
    run.refuse(refused or {})
    plans = run.plan()
    if plans:
        size = size_cluster(cluster, plans)
        check_disk(plans, size.workers)
        with lease(folder, [plan.path for plan in plans]) as own:
            with connect(cluster, size, own, folder / LOGS) as connection:
                run.work(connection)
                if helped := cluster.kind == "local" and size.workers > 1:
                    finish(connection.map)
            if not helped:
                finish(map)
    run.raise_failures()


def plan_cohort(
    cohort: Cohort, group: Group = no_group, refused: Refused | None = None
) -> list[StorePlan]:
    """The plans of all subjects, with a warning for each one that cannot be planned."""
    run = Run(cohort, False, group, logged=False)
    run.refuse(refused or {})
    if not (plans := run.plan()):
        raise next(iter(run.failures.values()))
    _warn([f"{subject} will fail. {error}" for subject, error in run.failures.items()])
    return plans


class Run:
    """One attempt at a cohort, which collects each subject's first failure."""

    def __init__(
        self, cohort: Cohort, progress: bool, group: Group = no_group, *, logged: bool = True
    ) -> None:
        self.cohort, self.progress, self.group, self.logged = dict(cohort), progress, group, logged
        self.failures: dict[str, Exception] = {}
        self.token = uuid.uuid4().hex

    def refuse(self, refused: Refused) -> None:
        """Count subjects as failed before anything is planned."""
        for subject, (store, error) in refused.items():
            self.cohort[subject] = []
            self.fail(subject, store, error)

    def sound(self) -> dict[str, Any]:
        return {name: jobs for name, jobs in self.cohort.items() if name not in self.failures}

    def plan(self) -> list[StorePlan]:
        plans = []
        for subject, jobs in self.sound().items():
            try:
                self.cohort[subject] = with_prerequisites(jobs)
                plans += plan_subject(subject, self.cohort[subject])
            except InputError as error:
                self.fail(subject, jobs[0].out, error)
        return plans + plan_subject("", self.group(list(self.sound())), plans)

    def work(self, connection: Connection) -> None:
        phases = sorted({job.phase for jobs in self.cohort.values() for job in jobs})
        for phase in phases:
            own = {n: [j for j in jobs if j.phase == phase] for n, jobs in self.sound().items()}
            self.work_on(connection, own)
        self.work_on(connection, {_GROUP: self.group(list(self.sound()))})

    def work_on(self, connection: Connection, cohort: Cohort) -> None:
        """Check all of these jobs, and then do those of the subjects that passed."""

        def left() -> Iterator[tuple[str, Sequence[Job]]]:
            return ((name, jobs) for name, jobs in cohort.items() if name not in self.failures)

        if not any(cohort.values()):
            return
        checks = {name: list(opening_steps(self.token + name, jobs)) for name, jobs in left()}
        opened = {}
        for step, receipt in self.compute(connection, "checking", checks):
            opened[step.job.out] = receipt
            failure_log(step.job.out).unlink(missing_ok=True)
            _warn(receipt.notes)
        steps = {
            name: list(working_steps(self.token + name, jobs, opened)) for name, jobs in left()
        }
        for _ in self.compute(connection, "computing", steps):
            pass
        for _, jobs in left():
            for job in jobs:
                _warn(job.findings(Store(job.out)).warnings)

    def compute(
        self, connection: Connection, label: str, steps: Mapping[str, list[Step]]
    ) -> Iterator[tuple[Step, Any]]:
        """Run each subject's steps, and yield those that succeed with their receipts.

        Only as many subjects are under way as there are workers, so that scratch space stays
        bounded.
        """
        waiting = (subject for subject in steps if steps[subject])
        left = {subject: len(each) for subject, each in steps.items()}
        running: dict[Any, tuple[str, Step, Any]] = {}
        finished: SimpleQueue[Any] = SimpleQueue()
        homes = Homes(connection, sum(map(bool, left.values())))

        def start(count: int) -> None:
            for subject in islice(waiting, count):
                graph = {step.node.key: step.node for step in steps[subject]}
                by_key = {step.node.key: step for step in steps[subject]}
                where = homes.take(subject)
                for future in connection.client.get(graph, list(graph), sync=False, **where):
                    running[future.key] = subject, by_key[future.key], future
                    future.add_done_callback(finished.put)

        seconds = sum(step.seconds for each in steps.values() for step in each)
        with meter(label, sum(left.values()), seconds, shown=self.progress) as bar:
            start(connection.workers)
            while running:
                connection.upkeep()
                homes.review()
                try:
                    subject, step, future = running.pop(finished.get(timeout=1).key)
                except Empty:
                    continue
                try:
                    receipt = _outcome(future, connection, fetch=step.has_receipt)
                except (Exception, CancelledError) as error:
                    if subject not in self.failures:
                        self.fail(subject, step.job.out, error, bar)
                else:
                    yield step, receipt
                bar.advance(f"{subject} {step.stage}".strip(), step.seconds)
                left[subject] -= 1
                if not left[subject]:
                    homes.leave(subject)
                    start(1)
        homes.close()

    def fail(
        self, subject: str, store: Path, error: BaseException, bar: Meter | None = None
    ) -> None:
        self.failures[subject] = failure = _explained(store, error)
        # A lone command leaves no litter.
        if self.logged and (subject or not isinstance(failure, InputError)):
            note_failure(store, str(failure), "".join(traceback.format_exception(error)))
        if bar and subject != _GROUP and self.sound():
            bar.say(f"{subject} failed, the others go on. {failure}")

    def raise_failures(self) -> None:
        failures = list(self.failures.items())
        if failures and (len(self.cohort) == 1 or failures[0][0] == _GROUP):
            raise failures[0][1]
        if failures:
            failed = len(self.cohort) - len(self.sound())
            kind = (
                InputError if all(isinstance(e, InputError) for _, e in failures) else ComputeError
            )
            lines = [f"{subject}: {error}" for subject, error in failures[:5]]
            if len(failures) > len(lines):
                others = ", ".join(subject for subject, _ in failures[len(lines) :])
                lines.append(f"`hpcfield status` gives the causes for {others}.")
            raise kind(
                "\n".join(
                    [
                        f"{failed} of {len(self.cohort)} subjects failed.",
                        *lines,
                    ]
                )
            )


def _outcome(future: Any, connection: Connection, *, fetch: bool) -> Any:
    """A finished task's result if wanted, or its error raised."""
    while not future.cancelled():
        if future.status == "error":
            return future.result()
        with suppress(TimeoutError):
            return future.result(timeout=5) if fetch else None
        connection.upkeep()  # the result went with its worker, which may need replacing
    raise ComputeError("The scheduler was lost. Run again to resume.")


def _explained(store: Path, error: BaseException) -> Exception:
    if isinstance(error, InputError | ComputeError):
        return error
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return ComputeError(
            f"{store}: the disk or your quota is full. Free some space and run again; finished "
            "tasks are kept."
        )
    if isinstance(error, KilledWorker | MemoryError):
        return ComputeError(
            f"{store}: workers ran out of memory or were killed on one task, again and again. Run "
            "again with fewer workers or more memory; finished tasks are kept."
        )
    failure = ComputeError(
        f"{store}: {type(error).__name__}: {error}. Running again resumes; the details are in "
        f"{failure_log(store)}."
    )
    failure.__cause__ = error
    return failure


def _warn(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, ResultWarning, stacklevel=2)
