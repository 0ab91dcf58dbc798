"""A basis, its sweeps and its frames beside direct solves: python benchmarks/basis.py [MESH]"""

import json
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import (
    COILS,
    SMALL,
    error,
    gigabytes_on_disk,
    head_and_points,
    hpcfield,
    random_poses,
    stage_seconds,
    target_in,
    task_seconds,
    unpack,
)
from realtime import time_frames

from hpcfield import Evaluator
from hpcfield.arrays import MM, in_mm
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.points import write_points
from hpcfield.solvers.fem.solver import FemSolver

UNSEEN = 100
SWEPT = 50_000
REGION = 1000


def main(name: str, folder: Path) -> None:
    mesh, basis, poses = unpack(name, folder), folder / "basis.zarr", folder / "poses.csv"
    head, points, points_file = head_and_points(mesh, folder)
    report = folder / "zarr.json"
    prelude = f"import stopwatches; stopwatches.time_the_store({str(report)!r})"
    run = hpcfield(
        "basis", mesh, "--points", points_file, "--out", basis, "--workers=1",
        prelude=f"import sys; sys.path.append({str(Path(__file__).parent)!r}); {prelude}",
    )  # fmt: skip
    found = run.output
    disk = gigabytes_on_disk(basis)
    print(f"basis: {run.seconds:.0f} s, {run.gigabytes:.2f} GB of memory, {disk:.2f} GB on disk")
    print(f"  the cores {run.busy:.0%} busy; {stage_seconds(basis)}")
    outside, zarr = run.seconds - sum(task_seconds(basis).values()), json.loads(report.read_text())
    print(f"  Dask, start-up and checksums: {outside:.1f} s")
    print("  Zarr: " + ", ".join(f"{name} {seconds:.1f} s" for name, seconds in zarr.items()))
    print(f"  together {(outside + sum(zarr.values())) / run.seconds:.1%}", flush=True)
    print(
        f"  {found['rank']} modes; own error {found['mean_error']:.2%}, {found['worst_error']:.2%}"
    )

    response, direct = FemSolver(head).at(points), []
    for path in map(Path, COILS):
        coil, out = read_coil(str(path)), folder / "unseen.zarr"
        matrices = random_poses(head, coil, UNSEEN, poses)
        hpcfield("sweep", basis, "--coil", path, "--poses", poses, "--out", out)
        start = time.perf_counter()
        exact = response.forward([PlacedCoil(coil, matrix) for matrix in matrices])
        direct.append((time.perf_counter() - start) / UNSEEN)
        swept = xarray.open_zarr(out).load()
        errors = list(map(error, swept["E"].to_numpy(), exact))
        framed = list(map(error, map(Evaluator(basis, coil=path), in_mm(matrices)), exact))
        print(
            f"{path.name}: mean error {np.mean(errors):.2%}, worst {max(errors):.2%}; "
            f"in real time {np.mean(framed):.2%}, {max(framed):.2%}; "
            f"{UNSEEN - int(swept['valid'].sum())} of {UNSEEN} poses flagged",
            flush=True,
        )

    region = folder / "region.csv"
    write_points(
        region, points[np.argsort(np.linalg.norm(points - MM * target_in(head), axis=1))[:REGION]]
    )
    random_poses(head, coil, SWEPT, poses)
    out = folder / "swept.zarr"
    run = hpcfield(
        "sweep", basis, "--coil", path, "--poses", poses, "--points", region, "--out", out
    )
    rate = SWEPT / run.seconds
    print(f"sweep, {path.name}, {REGION} points: {rate:.0f} poses a second with start-up")
    print(f"  {rate * min(direct):.0f}× direct solves; {stage_seconds(out)}")
    time_frames(basis, region, random_poses(head, read_coil(SMALL), 1000, poses))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1] if len(sys.argv) > 1 else "full", Path(scratch))
