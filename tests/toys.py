"""Jobs that take milliseconds and can be told to misbehave, for testing the engine."""

import errno
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.driver import run_cohort
from hpcfield.engine.inspection import find_stores, inspect_stores
from hpcfield.engine.job import Footprint, Job, Layout, Task, parallel_tasks
from hpcfield.errors import InputError
from hpcfield.store.layout import Variable


@dataclass(frozen=True)
class Total:
    total: float
    warnings: tuple[str, ...]
    headline: str = ""


class Toy(Job):
    """Squares some numbers in scratch files, and sums them. Each call is noted in `diary`."""

    kind = "toy"
    never_keyed = frozenset({"out", "fault", "diary"})
    diary: Path
    count: int = 3
    pause: float = 0.0
    fault: str = ""

    def estimate_sizes(self, upstream):
        return {"count": self.count}

    def layout(self):
        self.note("check")
        if self.fault == "input":
            raise InputError(f"{self.out}: line 3 is wrong.")
        notes = [f"{self.out}: {self.count} points are outside."] if self.fault == "note" else []
        return Layout({"count": self.count}, {"total": Variable({"one": 1}, "")}, notes=notes)

    def tasks(self, sizes):
        first = [Task(allocate, scratch=True)]
        squares = parallel_tasks(square, sizes["count"], first, 1, scratch=True)
        return first + squares + parallel_tasks(add, 1, squares, 1)

    def footprint(self, sizes):
        return Footprint(1e6, 1e3)

    @classmethod
    def result(cls, store):
        return Total(float(store.read("total")[0]), ())

    def note(self, event):
        with self.diary.open("a") as stream:
            stream.write(f"{self.out.parent.name} {event} {os.getpid()}\n")

    def happens_once(self, fault):
        mark = self.out.with_name("happened")
        if self.fault != fault or mark.exists():
            return False
        mark.touch()
        return True


class EarlyToy(Toy):
    phase = 0


def allocate(job, store, _):
    store.add_scratch({"squares": Variable({"row": job.count}, "", {"row": 1})})


def square(job, store, index):
    job.note("square")
    time.sleep(job.pause)
    if job.fault == "kill" or job.happens_once("kill once"):
        os.kill(os.getpid(), signal.SIGKILL)
    if job.fault == "quota":
        raise OSError(errno.EDQUOT, "Disk quota exceeded")
    if job.fault == "stale" or job.happens_once("stale once"):
        stale_input()
    store.write("scratch/squares", np.nan if job.fault == "nan" else index**2, index)


def add(job, store, _):
    if job.happens_once("lose scratch"):
        (store.path / "scratch/squares/c.1").unlink()
    store.write("total", store.read("scratch/squares").sum())


def stale_input():
    """Fail as the readers do, which reword an error of the system."""
    try:
        raise OSError(errno.ESTALE, "Stale file handle")
    except OSError as error:
        raise InputError(f"head.msh: {error.strerror}. Check the path and its rights.") from None


def toy(folder, name, **fields):
    return Toy(out=folder / name / "toy.zarr", diary=folder / "diary", **fields)


def toy_cohort(folder, faults, **fields):
    """One subject s0, s1... for each fault."""
    return {f"s{n}": [toy(folder, f"s{n}", fault=each, **fields)] for n, each in enumerate(faults)}


def run_toys(cohort, folder, **cluster):
    where = Cluster(**{"workers": 1, "threads": 1} | cluster)
    run_cohort(cohort, folder, where, progress=False, is_whole_study=True)


def diary(folder):
    """The (subject, event, process) of every call so far."""
    return [tuple(line.split()) for line in (folder / "diary").read_text().splitlines()]


def statuses(folder):
    return list(inspect_stores(find_stores(folder), [Toy], thorough=True))


def states(folder):
    return [store.state for store in statuses(folder)]
