"""The headline times beside the last release's: python benchmarks/release.py [JOB ...]

The release is unpacked from git and runs on the same libraries. Both versions have compiled their
kernels beforehand, and take turns. The least time of each counts.
"""

import compileall
import io
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cohort import real_study
from harness import (
    BENT,
    FLAT,
    HAS_DATA,
    SMALL,
    Run,
    gigabytes_on_disk,
    head_and_points,
    hpcfield,
    random_poses,
    target_in,
    task_seconds,
    unpack,
)

from hpcfield.anatomy.phantoms import phantom
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import write_gmsh

RELEASE = "d8e549e"
ROOT = Path(__file__).resolve().parents[1]
BATCH = 64
FRAMES = """
import sys, time, numpy, hpcfield
evaluator = hpcfield.Evaluator(sys.argv[1], coil=sys.argv[2])
rows = numpy.loadtxt(sys.argv[3], delimiter=",", skiprows=1, usecols=range(1, 13))
times = []
for row in numpy.tile(rows, (10, 1)):
    pose, start = numpy.r_[row, 0, 0, 0, 1].reshape(4, 4), time.perf_counter()
    evaluator(pose)
    times.append(time.perf_counter() - start)
print(numpy.median(times))
"""

ON_A_SUBJECT = """
import sys, time, numpy, hpcfield
coil = hpcfield.Coil.load(sys.argv[2])
points = numpy.loadtxt(sys.argv[3], delimiter=",", skiprows=1)
rows = numpy.loadtxt(sys.argv[4], delimiter=",", skiprows=1, usecols=range(1, 13))
poses = numpy.array([numpy.r_[row, 0, 0, 0, 1].reshape(4, 4) for row in rows])
for estimate in (False, True):
    subject = hpcfield.Subject.load(sys.argv[1], estimate_error=estimate)
    times = {1: [], 16: []}
    for first in range(16):  # in turn, as the machine's speed drifts
        for count, seconds in times.items():
            start = time.perf_counter()
            subject.simulate(coil, poses[first : first + count], points=points)
            seconds.append(time.perf_counter() - start)
    print(*(numpy.median(seconds[1:]) for seconds in times.values()))
"""
THIRD_TARGET = """
[[targets]]
name = "PPC"
centre_mm = [-40, -66, 50]
space = "mni"
radius_mm = 10
"""

Times = dict[str, float]


@dataclass(frozen=True)
class Version:
    source: Path
    inputs: Path
    out: Path

    @property
    def is_release(self) -> bool:
        return self.source != ROOT

    def run(self, *arguments: object, environment: dict[str, str] | None = None) -> Run:
        found = hpcfield(*arguments, prelude=self.prelude, environment=environment)
        print(
            f"  {self.out.name} {arguments[0]}: {found.seconds:.1f} s, {found.gigabytes:.1f} GB, "
            f"the cores {found.busy:.0%} busy and {found.stolen:.0%} stolen",
            flush=True,
        )
        return found

    @property
    def prelude(self) -> str:
        return f"import sys; sys.path.insert(0, {str(self.source)!r})"

    def on_head(self, command: str, *arguments: object, head: str = "full.msh", **more: Any) -> Run:
        """Run a command into a new store, which is named after it."""
        store = self.out / f"{command}.zarr"
        shutil.rmtree(store, ignore_errors=True)
        return self.run(command, self.inputs / head, *arguments, "--out", store, **more)

    def simulate(self, poses: str, *arguments: object, **more: Any) -> Run:
        given = "--points", self.inputs / "points.csv", "--poses", self.inputs / poses
        return self.on_head("simulate", "--coil", FLAT, *given, *arguments, **more)

    def script(self, program: str, *arguments: object) -> list[float]:
        """Run some Python, and return the numbers that it prints."""
        command = [sys.executable, "-c", f"{self.prelude}\n{program}", *map(str, arguments)]
        return [float(word) for word in subprocess.check_output(command).split()]


def with_and_without_estimate(
    version: Version, label: str, seconds: Callable[[list[str]], float]
) -> Times:
    """Time a command as it is by default, and without the estimate, which the release lacks."""
    usual = seconds([])
    same_work = usual if version.is_release else seconds(["--no-estimate-error"])
    return {label: usual, f"{label}, without the estimate of the error": same_work}


def simulate(version: Version) -> Times:
    return with_and_without_estimate(
        version, "the first field", lambda flags: version.simulate("one.csv", *flags).seconds
    )


def batch(version: Version) -> Times:
    version.simulate("many.csv", *([] if version.is_release else ["--no-estimate-error"]))
    tasks = task_seconds(version.out / "simulate.zarr")
    blocks = [seconds for name, seconds in tasks.items() if name.startswith("solve")]
    each = (sum(blocks) - max(blocks)) / BATCH  # whichever task ran first holds the set-up
    return {"each pose in a batch": each}


def subject(version: Version) -> Times:
    if not version.is_release:  # which has no Subject
        head, points, poses = (version.inputs / n for n in ("full.msh", "points.csv", "many.csv"))
        times = version.script(ON_A_SUBJECT, head, FLAT, points, poses)
        for word, (one, sixteen) in {"without": times[:2], "with": times[2:]}.items():
            print(
                f"one pose on a Subject, {word} the estimate: {one:.2f} s, sixteen "
                f"{sixteen:.2f} s: {one / sixteen:.2f}"
            )
    return {}


def compiling(version: Version) -> Times:
    with TemporaryDirectory() as empty:
        environment = {"NUMBA_CACHE_DIR": empty}
        cold, warm = (version.simulate("one.csv", environment=environment) for _ in range(2))
    return {"what compiling adds to the first field": cold.seconds - warm.seconds}


def searched(version: Version, coil: str, label: str) -> Times:
    given = "--coil", coil, (version.inputs / "target.txt").read_text(), "--search-radius-mm=43.4"
    return with_and_without_estimate(
        version, label, lambda flags: version.on_head("optimize", *given, *flags).seconds
    )


def optimize(version: Version) -> Times:
    return searched(version, FLAT, "the best of 2.1 million poses")


def bent(version: Version) -> Times:
    return searched(version, BENT, "the same with a bent coil")


def basis(version: Version) -> Times:
    store = version.out / "basis.zarr"
    scratch = 0.0
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(version.on_head, "basis", "--points", version.inputs / "points.csv")
        while wait([running], timeout=2).not_done:
            with suppress(OSError):
                scratch = max(scratch, gigabytes_on_disk(store / "scratch"))
    found = running.result()
    print(
        f"  {gigabytes_on_disk(store):.3f} GB on disk, {scratch:.2f} GB of scratch; errors of "
        f"{found.output['mean_error']:.2%}, at worst {found.output['worst_error']:.2%}"
    )
    return {"a basis": found.seconds}


def frame(version: Version) -> Times:
    if not (version.out / "basis.zarr").exists():
        basis(version)
    given = version.out / "basis.zarr", SMALL, version.inputs / "many.csv"
    return {"a real-time frame": version.script(FRAMES, *given)[0]}


def cohort(version: Version) -> Times:
    def seconds(flags: list[str]) -> float:
        shutil.rmtree(version.out / "cohort", ignore_errors=True)
        study = real_study(version.out / "cohort", version.inputs.with_name("release"))
        text = study.read_text() + THIRD_TARGET
        if flags:
            text = text.replace("[search]", "[search]\nestimate_error = false")
        study.write_text(text)
        return version.run("run", study).seconds

    label = "twelve heads with three targets to the report"
    return with_and_without_estimate(version, label, seconds) if HAS_DATA else {}


def lu(version: Version, head: str = "medium.msh") -> Times:
    poses = version.inputs / "above.csv"
    poses.write_text("name,x_mm,y_mm,z_mm,angle_deg,distance_mm\ntop,0,0,90,0,8\n")
    given = "--coil", FLAT, "--poses", poses, "--solver=lu"
    run = version.on_head("simulate", *given, "--workers=2", "--threads=1", head=head)
    for factor in version.out.glob("factor-*.zarr"):
        shutil.rmtree(factor)
    return {"an FMM-LU factor of medium, and one field": run.seconds}


JOBS: dict[Callable[[Version], Times], int] = {
    simulate: 5,
    batch: 1,
    subject: 1,
    compiling: 2,
    optimize: 5,
    bent: 2,
    basis: 2,
    frame: 2,
    cohort: 1,
    lu: 1,
}


def prepare(folder: Path, names: list[str]) -> list[Version]:
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        print(f"Skipped: this is no git checkout that has the release, {RELEASE}.")
        sys.exit()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    inputs = folder / "inputs"
    inputs.mkdir()
    mesh = unpack("full", inputs)
    if not (inputs / "full.msh").exists():
        shutil.copy(mesh, inputs / "full.msh")
    head, _, _ = head_and_points(mesh, inputs)
    random_poses(head, read_coil(FLAT), 1, inputs / "one.csv")
    random_poses(head, read_coil(FLAT), 32 + BATCH, inputs / "many.csv")
    (inputs / "target.txt").write_text("--target={},{},{}".format(*target_in(head)))
    versions = [
        Version(folder / "release", inputs, folder / "old"),
        Version(ROOT, inputs, folder / "new"),
    ]
    unpack("medium", inputs)
    coarse = unpack("coarse", inputs).name
    for version in versions:  # compile the modules, as an install does, and the kernels
        compileall.compile_dir(version.source / "hpcfield", quiet=1)
        version.on_head("simulate", "--coil", FLAT, "--poses", inputs / "one.csv", head=coarse)
        version.on_head(
            "optimize", "--coil", FLAT, "--target=-35,-16,44", "--roi-radius-mm=20", head=coarse
        )
        version.on_head("simulate", "--coil", FLAT, "--poses", inputs / "many.csv", head=coarse)
        version.on_head("basis", "--rank=4", head=coarse)
        shutil.rmtree(version.out / "basis.zarr")
        if "lu" in names:
            write_gmsh(inputs / "small.msh", phantom(1, 12))
            lu(version, "small.msh")
        if HAS_DATA and "cohort" in names:
            warm = real_study(version.out / "warm", folder / "release", "sub-01")
            warm.write_text(warm.read_text() + "[mesh]\nsize_mm = 4\n")
            version.run("run", warm)
    return versions


def main(names: list[str], folder: Path) -> None:
    names = names or [job.__name__ for job in JOBS]
    versions = prepare(folder, names)
    for job, turns in JOBS.items():
        if job.__name__ not in names:
            continue
        runs = [[job(version) for version in versions] for _ in range(turns)]
        for label in runs[0][0]:
            old, new = (min(run[side][label] for run in runs) for side in (0, 1))
            print(f"{label}: {new:.4g} s, the release {old:.4g} s: {new / old:.2f}", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1:], Path(scratch))
