"""Workers, plans and the driver: python benchmarks/scaling.py [workers] [real] [large]"""

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from cohort import real_study
from harness import (
    HAS_DATA,
    hpcfield,
    unpack,
)

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.engine.clusters.local import in_processes
from hpcfield.engine.dispatch import Dispatcher
from hpcfield.engine.flow import CHECK, Flow, Step
from hpcfield.engine.job import Job, Sizes
from hpcfield.engine.worker import Opened, pending_tasks
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import write_points
from hpcfield.study.study import Study

SUBJECTS = 1000
# `plan` rightly refuses a study of 650 GB on most machines.
LARGE_DISK = """import shutil
usage = shutil.disk_usage(".")._replace(free=10**15)
shutil.disk_usage = lambda _: usage
"""
STUDY = """out = "{out}"
[cohort]
participants = "{out}.tsv"
[coil]
file = "figure8"
[basis]
{basis}
[sweep]
poses = "poses.csv"
[[targets]]
name = "M1"
centre_mm = [-35, -16, 50]
radius_mm = 10
[uncertainty]
[group]
"""


def write_study(folder: Path, out: str, mesh: Path, subjects: int, basis: str = "") -> Path:
    (folder / "poses.csv").write_text("x_mm,y_mm,z_mm,angle_deg\n-45,-15,60,-45\n")
    rows = []
    for number in range(subjects):
        os.link(mesh, folder / f"{out}{number}.msh")
        rows.append(f"s{number}\t{out}{number}.msh\n")
    (folder / f"{out}.tsv").write_text("participant_id\thead\n" + "".join(rows))
    (folder / f"{out}.toml").write_text(STUDY.format(out=out, basis=basis))
    return folder / f"{out}.toml"


def nothing(*_: object) -> list[str]:
    """Stand in for a task, so that only the driver's time is left."""
    return []


def open_nothing(job: Job, sizes: Sizes) -> Opened:
    return Opened("", sizes, pending_tasks(job.tasks(sizes), None), [])


class EmptyFlow(Flow):
    """A subject's real steps, whose calls do no work."""

    def __init__(self, subject: str, jobs: list[Job]) -> None:
        super().__init__(subject, jobs, 1)
        self.sizes: dict[Path, Sizes] = {}
        for job in jobs:
            self.sizes[job.out] = job.estimate_sizes(self.sizes)

    def take(self) -> Step:
        step = super().take()
        if step.stage == CHECK:
            step.call = partial(open_nothing, step.job, self.sizes[step.job.out])
        else:
            step.call = partial(nothing, step.job)
        return step


def empty_steps(study: Path) -> None:
    flows = [EmptyFlow(subject, jobs) for subject, jobs in Study(study).cohort.items()]
    with in_processes(2, 1) as pool:
        start = time.perf_counter()
        count = sum(1 for _ in Dispatcher(pool, nothing).run(flows))
        print(f"driver: {count:,} empty tasks in {time.perf_counter() - start:.0f} s")


def one_against_two(label: str, study: Callable[[int], Path]) -> None:
    one, two = (hpcfield("run", study(n), f"--workers={n}", "--threads=1").seconds for n in (1, 2))
    print(f"{label}: {one:.0f} s on one worker, {two:.0f} s on two: {one / two:.2f}×", flush=True)


def workers(folder: Path) -> None:
    coarse = unpack("coarse", folder)
    write_points(folder / "points.csv", grey_matter_points(make_head(read_gmsh(coarse)), 20_000))
    basis = 'points = "points.csv"\nrank = 128'
    one_against_two("six small heads", lambda n: write_study(folder, f"w{n}-", coarse, 6, basis))
    print(f"  {sum(path.is_file() for path in (folder / 'w1-/s0').rglob('*'))} files per subject")


def real(folder: Path) -> None:
    if HAS_DATA:
        one_against_two("twelve real heads", lambda n: real_study(folder / str(n)))


def large(folder: Path) -> None:
    study = write_study(folder, "large", unpack("full", folder), SUBJECTS)
    plan = hpcfield("plan", study, prelude=LARGE_DISK)
    hours = sum(store["seconds"] for store in plan.output["stores"]) / 3600
    print(f"plan for {SUBJECTS} subjects: {plan.seconds:.1f} s, {plan.gigabytes:.2f} GB")
    print(f"  {plan.output['tasks']:,} tasks, {hours:.0f} core hours", flush=True)
    empty_steps(study)


if __name__ == "__main__":
    for part in (workers, real, large):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with TemporaryDirectory() as scratch:
                part(Path(scratch))
