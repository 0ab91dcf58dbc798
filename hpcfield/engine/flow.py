"""One subject's way through its phases: check the jobs of a phase, do their tasks, and go on."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from hpcfield.engine.job import Job
from hpcfield.engine.pool import Call, Worker
from hpcfield.engine.worker import Opened, finish_store, open_store, run_task
from hpcfield.store.store import FINISH

CHECK = "check"


@dataclass(eq=False)
class Step:
    """One call on a worker: the check of a job, one of its tasks, or the finishing of its store."""

    job: Job
    stage: str
    call: Call
    seconds: float = 0  # estimated, for a task
    position: int = 0  # among the steps that are ready, the lowest goes first
    unmet: int = 0  # how many steps it still waits for
    followers: list["Step"] = field(default_factory=list)
    losses: int = 0  # of workers that were running it
    machine_errors: int = 0

    def after(self, earlier: Sequence["Step"]) -> "Step":
        """Make this step wait for others, and return it."""
        self.unmet += len(earlier)
        for step in earlier:
            step.followers.append(self)
        return self

    def __lt__(self, other: "Step") -> bool:
        return self.position < other.position


class Flow:
    """The steps of one subject. All checks of a phase come before any of its tasks.

    Attributes
    ----------
    width
        The most workers that the subject can keep busy, according to the plan.
    running
        The number of its steps that are on workers.
    troubled
        The workers whose machine failed it since its last success.
    restarts
        How often it went back to its checks.
    has_failed
        Whether the subject was given up.
    """

    def __init__(self, subject: str, jobs: Sequence[Job], width: int) -> None:
        self.subject = subject
        self.width = width
        self.running = 0
        self.troubled: set[Worker] = set()
        self.restarts = 0
        self.has_failed = False
        self._jobs = jobs
        self._phases = self._all_phases()
        self._opened: dict[Path, Opened] = {}
        self._ready: list[Step] = []
        self._left: Counter[str] = Counter()  # steps by stage, of those that are known so far
        self._suspect: Step | None = None  # which runs alone, as it may be what kills workers
        self._is_halted = False  # until the running steps have ended and it can restart
        self._advance()

    @property
    def is_over(self) -> bool:
        """Whether nothing runs, and nothing is left or the subject has failed."""
        return not self.running and (self.has_failed or not self._left.total())

    @property
    def ready_count(self) -> int:
        """The number of steps that could start now."""
        if self._is_halted or self.has_failed:
            return 0
        if self._suspect:
            return 0 if self.running else 1
        return len(self._ready)

    @property
    def wanted_workers(self) -> int:
        """The most workers that what is left could keep busy."""
        if self._left[CHECK]:
            return self.width
        return max(self.running, min(self.width, self._left.total() - self._left[FINISH]), 1)

    def take(self) -> Step:
        """Return the next step, which counts as running from now on."""
        self.running += 1
        return self._suspect or heapq.heappop(self._ready)

    def succeed(self, step: Step, result: object) -> None:
        """Free the steps that waited for this one."""
        self.troubled.clear()
        if step is self._suspect:
            self._suspect = None
        if isinstance(result, Opened):
            self._opened[step.job.out] = result
        self._left[step.stage] -= 1
        for follower in step.followers:
            follower.unmet -= 1
            if not follower.unmet:
                heapq.heappush(self._ready, follower)
        self._end_step()

    def retry(self, step: Step, *, alone: bool = False) -> None:
        """Queue a step again. If it is to run `alone`, no other starts until it has succeeded."""
        if alone and self._suspect is None:
            self._suspect = step
        if step is not self._suspect:
            heapq.heappush(self._ready, step)
        self._end_step()

    def restart(self) -> None:
        """End a step, and check all jobs again once none is running, to find what was lost."""
        self._is_halted = True
        self._end_step()

    def abandon(self) -> None:
        """End a step, and start no other."""
        self.has_failed = True
        self._end_step()

    def _end_step(self) -> None:
        self.running -= 1
        if self.running or self.has_failed:
            return
        if self._is_halted:
            self._is_halted = False
            self.restarts += 1
            self._suspect = None
            self._ready.clear()
            self._left.clear()
            self._phases = self._all_phases()
        if not self._left.total():
            self._advance()

    def _advance(self) -> None:
        steps = next(filter(None, self._phases), [])
        for position, step in enumerate(steps):
            step.position = position
        self._left = Counter(step.stage for step in steps)
        self._ready = [step for step in steps if not step.unmet]

    def _all_phases(self) -> Iterator[list[Step]]:
        """Yield each phase's checks and then its tasks, which are known only after the checks."""
        for phase in sorted({job.phase for job in self._jobs}):
            jobs = [job for job in self._jobs if job.phase == phase]
            yield _checks(jobs)
            yield _unfinished_tasks(jobs, self._opened)


def _checks(jobs: Sequence[Job]) -> list[Step]:
    steps: list[Step] = []
    for job in jobs:
        steps.append(Step(job, CHECK, partial(open_store, job)).after(steps[-1:]))
    return steps


def _unfinished_tasks(jobs: Sequence[Job], opened: dict[Path, Opened]) -> list[Step]:
    steps: list[Step] = []
    last_steps: dict[Path, Step] = {}
    for job in jobs:
        receipt = opened[job.out]
        if not receipt.pending:
            continue
        needed = job.upstream() + [each.out for each in job.prerequisites()]
        upstream = [last_steps[path] for path in needed if path in last_steps]
        own: dict[str, Step] = {}
        for task in job.tasks(receipt.sizes):
            if task.name in receipt.pending:
                earlier = [own[each.name] for each in task.after if each.name in own]
                call = partial(run_task, job, receipt.key, task.alone())
                step = Step(job, task.stage, call, task.seconds)
                own[task.name] = step.after(earlier or upstream)
        last = Step(job, FINISH, partial(finish_store, job, receipt.key))
        last_steps[job.out] = last.after([*own.values()] or upstream)
        steps += [*own.values(), last]
    return steps
