"""What the benchmarks share: real inputs, and timed runs of the command line."""

import json
import lzma
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from hpcfield.anatomy.head import Head, make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.anatomy.regions import grey_matter
from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import lifted
from hpcfield.formats.gmsh import read_gmsh, write_gmsh
from hpcfield.formats.points import write_points
from hpcfield.formats.poses import write_poses

DATA = Path(os.environ.get("HPCFIELD_DATA", Path(__file__).parents[2] / "shared"))
HAS_DATA = (DATA / "reference").is_dir()
COILS = sorted(map(str, DATA.resolve().glob("data/coils/*.ccd"))) or list(BUILTIN_COILS)
FLAT, SMALL, BENT = (
    (str(DATA.resolve() / f"data/coils/{name}.ccd") if HAS_DATA else builtin)
    for name, builtin in (
        ("MagStim_D70", "figure8"),
        ("MagVenture_Cool-B35", "figure8"),
        ("MagVenture_Cool-D-B80", "double-cone"),
    )
)
PHANTOMS = {"coarse": 14, "medium": 21, "full": 39}  # divisions
N_POINTS = 216_000
ABOVE_EARS = 120 * MM  # below the top of the head


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float  # peak resident memory of the command and its workers
    output: dict[str, Any]
    busy: float  # the share of all cores' time that it used
    stolen: float  # the share that a virtual machine's host took away, which spoils a timing


def unpack(name: str, folder: Path) -> Path:
    """The path of a mesh, or of the head called coarse, medium or full.

    HPCFIELD_HEAD stands in for full. Without the reference data, phantoms of about those sizes do.
    """
    name = os.environ.get("HPCFIELD_HEAD") or name if name == "full" else name
    if Path(name).is_file():
        return Path(name)
    if name not in PHANTOMS:
        sys.exit(f"{name} is neither a mesh nor one of {', '.join(PHANTOMS)}.")
    path = folder / f"{name}.msh"
    if HAS_DATA:
        path.write_bytes(lzma.decompress((DATA / f"data/heads/{name}.msh.xz").read_bytes()))
    else:
        write_gmsh(path, phantom(1, PHANTOMS[name]))
    return path


def need_data() -> None:
    if not HAS_DATA:
        print(f"Skipped: {DATA} has no reference data. Set HPCFIELD_DATA.")
        sys.exit()


def target_in(head: Head) -> Floats:
    """The reference data's target in mm, or else the nearest grey matter."""
    given, points = np.array([-35, -16, 44]), grey_matter(head)[0] / MM
    apart = np.linalg.norm(points - given, axis=1)
    return given if apart.min() < 4 else points[apart.argmin()].round(1)


def timed(work: Callable[..., Any], *arguments: object) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def error(values: Floats, exact: Floats) -> float:
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))


def head_and_points(mesh: Path, folder: Path) -> tuple[Head, Floats, Path]:
    head = make_head(read_gmsh(mesh))
    points = grey_matter_points(head, N_POINTS)
    write_points(folder / "points.csv", points)
    return head, points, folder / "points.csv"


def random_poses(head: Head, coil: Coil, count: int, path: Path, seed: int = 1) -> Floats:
    """Write poses anywhere above the ears, 4 mm over the scalp or as near as the windings allow."""
    rng, scalp = np.random.default_rng(seed), head.scalp
    sites = scalp.sample(8 * count + 100, rng)
    sites = sites[sites[:, 2] > scalp.vertices[:, 2].max() - ABOVE_EARS][:count]
    matrices = scalp.place(sites, rng.uniform(0, 2 * np.pi, count), np.full(count, 4 * MM))
    matrices = lifted(matrices, scalp.lifts(coil.positions, matrices, 4 * MM))
    write_poses(path, [f"p{row}" for row in range(count)], matrices, np.full(count, A_PER_US))
    return matrices


def hpcfield(
    *arguments: object, environment: Mapping[str, str] | None = None, prelude: str = ""
) -> Run:
    """Run a command to its end, after some Python if given, sampling its memory."""
    program = f"{prelude}\nfrom hpcfield.cli.main import main\nmain()"
    command = [sys.executable, "-c", program, *map(str, arguments), "--json"]
    stolen_before = _stolen_seconds()
    start, peak, before = time.perf_counter(), 0, sum(os.times()[2:4])
    with psutil.Popen(
        command, stdout=subprocess.PIPE, env=os.environ | dict(environment or {})
    ) as p:
        while True:
            try:
                output = p.communicate(timeout=0.1)[0]
                break
            except subprocess.TimeoutExpired:
                with suppress(psutil.Error):
                    family = [p, *p.children(recursive=True)]
                    peak = max(peak, sum(each.memory_info().rss for each in family))
    if p.returncode:
        sys.exit(f"hpcfield {' '.join(command[3:])} failed")
    seconds, used = time.perf_counter() - start, sum(os.times()[2:4]) - before
    core_seconds = seconds * (os.cpu_count() or 1)
    stolen = _stolen_seconds() - stolen_before
    return Run(seconds, peak / 1e9, json.loads(output), used / core_seconds, stolen / core_seconds)


def _stolen_seconds() -> float:
    return getattr(psutil.cpu_times(), "steal", 0.0)


def task_records(store: Path) -> dict[str, Any]:
    records = {path.stem: json.loads(path.read_text()) for path in store.glob("records/*.json")}
    return dict(sorted((records | records["finish"]["scratch_tasks"]).items()))


def task_seconds(store: Path) -> dict[str, float]:
    return {name: record["seconds"] for name, record in task_records(store).items()}


def stage_seconds(store: Path) -> str:
    totals: dict[str, float] = {}
    for name, seconds in task_seconds(store).items():
        stage = name.partition("-")[0]
        totals[stage] = totals.get(stage, 0) + seconds
    return ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in totals.items())


def gigabytes_on_disk(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e9
