"""Progress on standard error: a bar in a terminal, a line now and then in a log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

_LOG_INTERVAL = 20  # s


class Meter:
    """Tasks count by their estimated time, and the pace so far turns that into time left."""

    def __init__(self, bar: Progress, label: str, tasks: int, seconds: float) -> None:
        self._bar, self._label, self._tasks, self._seconds = bar, label, tasks, seconds
        self._id = bar.add_task(label, total=seconds, state="")
        self._done, self._spent = 0, 0.0
        self._start = self._logged = time.monotonic()

    def advance(self, what: str, seconds: float) -> None:
        now = time.monotonic()
        self._done += 1
        self._spent += seconds
        state = f"{self._done}/{self._tasks} tasks"
        if self._done == self._tasks:
            state += f" in {timedelta(seconds=round(now - self._start))}"
        elif self._spent > min(0.02 * self._seconds, 30):
            left = (now - self._start) * max(0, self._seconds / self._spent - 1)
            state += f", {timedelta(seconds=round(left))} left"
        self._bar.update(self._id, completed=self._spent, description=what, state=state)
        due = now - self._logged > _LOG_INTERVAL or self._done == self._tasks
        if due and not self._bar.console.is_terminal:
            self._logged = now
            self.say(f"{self._label}: {state}")

    def say(self, text: str) -> None:
        self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)


@contextmanager
def meter(label: str, tasks: int, seconds: float, *, shown: bool) -> Iterator[Meter]:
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
        yield Meter(bar, label, tasks, seconds)
