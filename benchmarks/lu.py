"""The direct solver: python benchmarks/lu.py [solves] [workers] [growth] [full]"""

import json
import shutil
import sys
import time
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import (
    FLAT,
    Run,
    error,
    head_and_points,
    hpcfield,
    random_poses,
    task_seconds,
    timed,
    unpack,
)

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import write_points
from hpcfield.jobs.factor import FactorResult
from hpcfield.kernels.threads import limit_threads
from hpcfield.model.solvers import Lu
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.store.factor import StoredPanels
from hpcfield.store.results import read_result
from hpcfield.store.store import Store


def simulate(mesh: Path, folder: Path, out: str, *arguments: str) -> Run:
    """Simulate the poses and points that lie in a folder."""
    return hpcfield(
        "simulate", mesh, "--coil", FLAT, "--out", folder / out, "--poses", folder / "poses.csv",
        "--points", folder / "points.csv", *arguments,
    )  # fmt: skip


def elimination_flops(store: Store) -> float:
    """Count what eliminating a factor's boxes takes if each Schur update is formed once, in full.

    The solver skips the negligible entries, forms others more than once, and has to find the
    skeletons too. None of that is counted.
    """
    tables = [panel.table for panel in StoredPanels(store, store.sizes["panels"])]
    k, r, m = np.concatenate(tables)[:, :3].T.astype(float)
    return float(np.sum(2 * r * (m**2 + 2 * k * (m + r) + r * (m + r))))


def core_flops() -> float:
    """Measure the operations a second of one core in float32, as machine.py does."""
    square = np.ones((2048, 2048), np.float32)
    with limit_threads(1):
        return 2 * len(square) ** 3 / min(timed(np.matmul, square, square)[0] for _ in range(10))


def factor(
    name: str, folder: Path, workers: int, *options: str, poses: int = 4
) -> tuple[Path, float]:
    """Simulate some poses; return the factor, and the time until it was complete."""
    folder.mkdir()
    head = make_head(read_gmsh(mesh := unpack(name, folder)))
    random_poses(head, read_coil(FLAT), poses, folder / "poses.csv")
    write_points(folder / "points.csv", grey_matter_points(head, 4000))
    del head
    limit = workers * core_flops()
    start = time.time()
    run = simulate(
        mesh, folder, "E.zarr", "--solver=lu", f"--workers={workers}", "--threads=1",
        *(f"--solver-option={each}" for each in options),
    )  # fmt: skip
    (path,) = folder.glob("factor-*.zarr")
    finished = json.loads((path / "records/finish.json").read_text())["finished"]
    seconds, store = datetime.fromisoformat(finished).timestamp() - start, Store(path)
    found = read_result(store, FactorResult)
    rate = elimination_flops(store) / seconds
    print(
        f"{name} {' '.join(options)}, {workers} workers: {store.sizes['facets']:,} facets in "
        f"{seconds:.0f} s ({sum(task_seconds(path).values()):.0f} s of tasks), "
        f"{found.headline}; with {poses} poses "
        f"{run.seconds:.0f} s and {run.gigabytes:.1f} GB of memory; {rate / 1e9:.0f} GFLOP/s, or "
        f"{rate / limit:.0%} of BLAS's {limit / 1e9:.0f}",
        flush=True,
    )
    return path, seconds


def solves(path: Path, factoring: float, folder: Path) -> None:
    (head, points, _), coil = head_and_points(unpack("medium", folder), folder), read_coil(FLAT)
    sources = [PlacedCoil(coil, m) for m in random_poses(head, coil, 64, folder / "poses.csv")]
    bem = BemSolver(head)
    b, response, setup = bem.right_hand_sides(sources), bem.at(points), timed(bem.preconditioner)[0]
    one = np.ascontiguousarray(b[:, :16] * np.eye(16, dtype="f4")[0])
    singly, (each, solved) = timed(bem.solve, one)[0], timed(bem.solve, b)
    each /= 64
    print(f"bem: set-up {setup:.0f} s, one pose {singly:.2f} s, in a block {each:.3f} s")
    exact = response.fields_of(solved, sources)
    for stream in (False, True):
        lu = Lu(factor=str(path), stream=stream).model_copy(update={"residual": None}).prepare(head)
        fields = response.fields_of(lu.solve(b), sources)
        lu.solve(one)  # compiles
        errors = np.linalg.norm(fields - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
        alone, block = timed(lu.solve, one)[0], timed(lu.solve, b)[0] / 64
        print(
            f"lu, stream={stream}: one pose {alone:.2f} s, in a block {block:.3f} s; from bem "
            f"{errors.mean():.2%}, worst {errors.max():.2%}; it pays after "
            f"{(factoring - setup) / (singly - alone):.0f} single poses, or "
            f"{(factoring - setup) / (each - block):.0f} in blocks",
            flush=True,
        )


def full(folder: Path) -> None:
    """Factor `full` at the default tolerance, and compare its unrefined fields with `bem`'s."""
    print("The bars are 1,500 s to factor, 16 GB of memory and 0.4 % from bem.", flush=True)
    path, _ = factor("full", folder, 2, poses=32)
    shutil.rmtree(path)
    simulate(unpack("full", folder), folder, "bem.zarr", "--solver=bem", "--workers=1")
    direct = xarray.open_zarr(folder / "E.zarr")["E"].to_numpy()
    iterated = xarray.open_zarr(folder / "bem.zarr")["E"].to_numpy()
    errors = list(map(error, direct, iterated))
    print(f"from bem {np.mean(errors):.2%}, worst {max(errors):.2%}", flush=True)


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
            size = read_result(store, FactorResult).bytes
            rows.append([store.sizes["facets"], sum(task_seconds(path).values()), size])
            shutil.rmtree(folder / name)
        slopes = np.polyfit(np.log(rows)[:, 0], np.log(rows)[:, 1:], 1)[0]
        print("exponents: {:.2f} for the tasks' time, {:.2f} for the size".format(*slopes))
    if "full" in parts:
        full(folder / "unrefined")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1:] or ["solves", "workers", "growth"], Path(scratch))
