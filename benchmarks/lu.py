"""The direct solver: python benchmarks/lu.py [solves] [workers] [growth]"""

import json
import shutil
import sys
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import COILS, DATA, head_and_points, hpcfield, random_poses, task_seconds, unpack

from hpcfield.batch.solver_choice import Lu
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.ccd import read_ccd
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.store.store import Store

COIL = COILS / "MagStim_D70.ccd"


def factor(name: str, folder: Path, workers: int, *options: str) -> tuple[Path, float]:
    """Simulate the reference poses; return the factor, and the time until it was complete."""
    reference, start = DATA / "reference" / name, time.time()
    folder.mkdir()
    run = hpcfield(
        "simulate", unpack(name, folder), "--coil", COIL, "--solver=lu", "--out", folder / "E.zarr",
        "--poses", reference / "MagStim_D70.poses.csv", "--points", reference / "points.csv",
        f"--workers={workers}", "--threads=1", *(f"--solver-option={each}" for each in options),
    )  # fmt: skip
    (path,) = folder.glob("factor-*.zarr")
    finished = json.loads((path / "records/finish.json").read_text())["finished"]
    seconds, store = datetime.fromisoformat(finished).timestamp() - start, Store(path)
    found = store.read_findings()[0]
    print(
        f"{name} {' '.join(options)}, {workers} workers: {store.sizes['facets']:,} facets in "
        f"{seconds:.0f} s ({sum(task_seconds(path).values()):.0f} s of tasks), "
        f"{found['bytes'] / 1e9:.2f} GB, residual {found['residual']:.1e}; with four poses "
        f"{run.seconds:.0f} s and {run.gigabytes:.1f} GB of memory",
        flush=True,
    )
    return path, seconds


def timed(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def solves(path: Path, factoring: float, folder: Path) -> None:
    (head, points, _), coil = head_and_points(unpack("medium", folder), folder), read_ccd(COIL)
    sources = [PlacedCoil(coil, m) for m in random_poses(head, coil, 64, folder / "poses.csv")]
    bem = BemSolver(head)
    b, response, setup = bem.right_hand_sides(sources), bem.at(points), timed(bem.preconditioner)
    one, solved = np.ascontiguousarray(b[:, :16] * np.eye(16, dtype="f4")[0]), []
    singly, each = timed(lambda: bem.solve(one)), timed(lambda: solved.append(bem.solve(b))) / 64
    print(f"bem: set-up {setup:.0f} s, one pose {singly:.2f} s, in a block {each:.3f} s")
    exact = response.fields_of(solved[0], sources)
    for stream in (False, True):
        lu = Lu(factor=str(path), stream=stream).model_copy(update={"residual": None}).prepare(head)
        fields = response.fields_of(lu.solve(b), sources)
        lu.solve(one)  # compiles
        errors = np.linalg.norm(fields - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
        alone, block = timed(lambda lu=lu: lu.solve(one)), timed(lambda lu=lu: lu.solve(b)) / 64
        print(
            f"lu, stream={stream}: one pose {alone:.2f} s, in a block {block:.3f} s; from bem "
            f"{errors.mean():.2%}, worst {errors.max():.2%}; it pays after "
            f"{(factoring - setup) / (singly - alone):.0f} single poses, or "
            f"{(factoring - setup) / (each - block):.0f} in blocks",
            flush=True,
        )


def main(parts: list[str], folder: Path) -> None:
    if {"solves", "workers"} & set(parts):
        path, seconds = factor("medium", folder / "two", 2)
    if "solves" in parts:
        solves(path, seconds, folder)
    if "workers" in parts:
        alone = factor("medium", folder / "one", 1)[1]
        fields = [xarray.open_zarr(folder / name / "E.zarr")["E"] for name in ("one", "two")]
        same = fields[0].equals(fields[1])
        print(f"two workers: {alone / seconds:.2f}× as fast; the same fields: {same}")
    if "growth" in parts:
        rows = []
        for name in ("coarse", "medium", "full"):
            path, _ = factor(name, folder / name, 2, "tolerance=1e-2", "residual=1e-4")
            store = Store(path)
            size = store.read_findings()[0]["bytes"]
            rows.append([store.sizes["facets"], sum(task_seconds(path).values()), size])
            shutil.rmtree(folder / name)
        slopes = np.polyfit(np.log(rows)[:, 0], np.log(rows)[:, 1:], 1)[0]
        print("exponents: {:.2f} for the tasks' time, {:.2f} for the size".format(*slopes))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1:] or ["solves", "workers", "growth"], Path(scratch))
