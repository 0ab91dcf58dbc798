"""Progress: a bar in a terminal, a line now and then in a log, and a file that `status` reads."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import timedelta
from pathlib import Path
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, track

from hpcfield.engine.plan import StorePlan
from hpcfield.store.atomic import write_atomically
from hpcfield.store.leases import live_runs

T = TypeVar("T")

_FILE = "progress.json"
_LOG_INTERVAL = 20  # s
_FILE_INTERVAL = 5  # s
# The pace is trusted after this share of the estimated time, or after this many seconds of it.
_TRUSTED_SHARE = 0.02
_TRUSTED_SECONDS = 30


@dataclass(frozen=True)
class Activity:
    """What the runs in a folder are doing now.

    Attributes
    ----------
    workers_running : int
        The workers that are connected.
    workers_pending : int
        The workers whose jobs wait in SLURM's queue or are starting.
    seconds_left : float or None
        The time left at the pace so far, or None while too little is done to tell.
    """

    workers_running: int
    workers_pending: int
    seconds_left: float | None


def activity_in(folder: Path) -> Activity | None:
    """Sum up the runs that are under way in a folder, as the jobs of an array are, if any."""
    runs = []
    for lease_folder in live_runs(folder):
        with suppress(OSError, ValueError):
            runs.append(Activity(**json.loads((lease_folder / _FILE).read_bytes())))
    if not runs:
        return None
    return Activity(
        sum(run.workers_running for run in runs),
        sum(run.workers_pending for run in runs),
        max((run.seconds_left for run in runs if run.seconds_left is not None), default=None),
    )


class Meter:
    """Counts tasks by their estimated time. The pace so far turns that into the time left."""

    def __init__(self, bar: Progress, plans: Sequence[StorePlan], lease_folder: Path) -> None:
        self._bar = bar
        self._file = lease_folder / _FILE
        self._tasks = sum(plan.tasks_left for plan in plans)
        self._seconds = sum(plan.task_seconds for plan in plans)
        self._row = bar.add_task("checking", total=self._seconds, state="")
        self._tasks_done = 0
        self._seconds_done = 0.0
        self._start = time.monotonic()
        self._next_line = self._start + _LOG_INTERVAL
        self._next_file = self._start

    def advance(self, what: str, seconds: float) -> None:
        """Count a task that was estimated to take this long."""
        self._tasks_done += 1
        self._seconds_done += seconds
        state = f"{self._tasks_done}/{max(self._tasks, self._tasks_done)} tasks"
        if (left := self._seconds_left()) is not None:
            state += f", {timedelta(seconds=round(left))} left"
        self._bar.update(self._row, completed=self._seconds_done, description=what, state=state)
        if time.monotonic() > self._next_line:
            self._log(state)

    def publish(self, workers_running: int, workers_pending: int) -> None:
        """Tell `status` how the run stands."""
        now = time.monotonic()
        if not workers_running and not self._tasks_done:
            self._start = now  # the wait in the queue says nothing of the pace
        if now >= self._next_file:
            self._next_file = now + _FILE_INTERVAL
            activity = Activity(workers_running, workers_pending, self._seconds_left())
            with suppress(OSError):  # a full disk is for the tasks to report
                write_atomically(self._file, json.dumps(asdict(activity)).encode())

    def close(self) -> None:
        """Show how long the tasks took."""
        elapsed = timedelta(seconds=round(time.monotonic() - self._start))
        state = f"{self._tasks_done} tasks in {elapsed}"
        self._bar.update(self._row, total=1, completed=1, description="computing", state=state)
        self._log(state)

    def say(self, text: str) -> None:
        """Print a line above the bar."""
        self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def _seconds_left(self) -> float | None:
        if self._seconds_done <= min(_TRUSTED_SHARE * self._seconds, _TRUSTED_SECONDS):
            return None
        return (time.monotonic() - self._start) * max(0, self._seconds / self._seconds_done - 1)

    def _log(self, state: str) -> None:
        self._next_line = time.monotonic() + _LOG_INTERVAL
        if not self._bar.console.is_terminal:
            self.say(f"computing: {state}")


@contextmanager
def meter(plans: Sequence[StorePlan], lease_folder: Path, *, shown: bool) -> Iterator[Meter]:
    """Measure a run's progress against its plans. `status` finds it in `lease_folder`."""
    console = Console(stderr=True, quiet=not shown)
    with Progress(
        TextColumn("{task.description:<24}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[state]}"),
        console=console,
        disable=not console.is_terminal,
        refresh_per_second=2,
        redirect_stdout=False,
    ) as bar:
        started = Meter(bar, plans, lease_folder)
        yield started
        started.close()


def counted_on_bar(items: Iterable[T], label: str, total: int, *, shown: bool) -> Iterator[T]:
    """Yield the items, and show how many have passed: as a bar, or now and then in a log."""
    console = Console(stderr=True, quiet=not shown)
    if console.is_terminal and shown:
        yield from track(items, label, total, console=console, transient=True)
        return
    next_line = time.monotonic() + _LOG_INTERVAL
    for number, item in enumerate(items, start=1):
        if time.monotonic() > next_line:
            next_line = time.monotonic() + _LOG_INTERVAL
            console.print(f"{label}: {number}/{total}", highlight=False)
        yield item
