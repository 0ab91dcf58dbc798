"""Workers, plans and the scheduler: python benchmarks/scaling.py [workers] [real] [large]"""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from cohort import real_study
from dask.task_spec import Task, TaskRef
from harness import (
    HAS_DATA,
    hpcfield,
    unpack,
)

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.connection import connect
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.engine.driver import Run
from hpcfield.engine.graph import working_steps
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


def nothing(*_: object) -> None:
    """A task that costs only the scheduler's time."""


def empty_graph(study: Path, folder: Path) -> None:
    cohort, steps = Study(study).cohort, {}
    for subject, jobs in cohort.items():
        opened, sizes = {}, {}
        for job in jobs:
            sizes[job.out] = job.estimate_sizes(sizes)
            opened[job.out] = Opened(
                "", sizes[job.out], pending_tasks(job.tasks(sizes[job.out]), None), []
            )
        steps[subject] = [
            replace(
                step,
                node=Task(step.node.key, nothing, step.job, *map(TaskRef, step.node.dependencies)),
            )
            for step in working_steps("empty", jobs, opened)
        ]
    with connect(Cluster(), ClusterSize(2, 1, 0), folder, folder) as connection:
        start = time.perf_counter()
        count = sum(
            1 for _ in Run(cohort, False).compute(replace(connection, workers=20), "", steps)
        )
        print(f"scheduler: {count:,} empty tasks in {time.perf_counter() - start:.0f} s")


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
    empty_graph(study, folder)


if __name__ == "__main__":
    for part in (workers, real, large):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with TemporaryDirectory() as scratch:
                part(Path(scratch))
