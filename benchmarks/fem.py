"""`hpcfield simulate` beside PARDISO and PETSc: python benchmarks/fem.py [MESH]"""

import sys
import time
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import xarray
from harness import (
    FLAT,
    head_and_points,
    hpcfield,
    random_poses,
    task_seconds,
    unpack,
)
from scipy.sparse import csr_array, csr_matrix, triu

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import locate
from hpcfield.arrays import Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.solvers.fem.assembly import assemble

BATCH = 64


def pardiso(head: Head, sources: list[PlacedCoil], points: Floats) -> tuple[float, float, Floats]:
    """Seconds to factor, seconds a pose for the triangular solves alone, and the first field."""
    from pypardiso import PyPardisoSolver

    stiffness, coupling = assemble(head)
    pattern = stiffness.indices, stiffness.indptr
    parts = [csr_array((coupling[:, axis].astype(float), *pattern)) for axis in range(3)]
    sides = np.empty((len(head.nodes) - 1, len(sources)), order="F")
    for column, source in enumerate(sources):
        a = source.dadt(head.nodes)
        sides[:, column] = -sum(part @ a[:, axis] for axis, part in enumerate(parts))[1:]
    upper, solver = csr_matrix(triu(stiffness[1:, 1:], format="csr")), PyPardisoSolver(mtype=2)
    start = time.perf_counter()
    solver.factorize(upper)
    factored = time.perf_counter()
    v = np.r_[0, solver.solve(upper, sides)[:, 0]]
    solved = time.perf_counter()
    tets = head.tets[locate(head.nodes, head.tets, points)]
    edges = head.nodes[tets[:, 1:]] - head.nodes[tets[:, :1]]
    slope = np.linalg.solve(edges, (v[tets[:, 1:]] - v[tets[:, :1]])[..., None])[..., 0]
    field = -slope - sources[0].dadt(head.nodes)[tets].mean(axis=1)
    return factored - start, (solved - factored) / len(sources), field


def main(name: str, folder: Path) -> None:
    mesh, coil = unpack(name, folder), read_coil(FLAT)
    head, points, points_file = head_and_points(mesh, folder)
    random_poses(head, coil, 1, folder / "one.csv")
    matrices = random_poses(head, coil, 32 + BATCH, folder / "many.csv")
    command = "simulate", mesh, "--coil", FLAT, "--points", points_file
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    for label, out in (("compiling first", "cold.zarr"), ("kernels cached", "warm.zarr")):
        run = hpcfield(
            *command, "--poses", folder / "one.csv", "--out", folder / out, environment=cache
        )
        print(f"first result, {label}: {run.seconds:.1f} s", flush=True)
    store = folder / "many.zarr"
    many = hpcfield(*command, "--poses", folder / "many.csv", "--out", store, environment=cache)
    seconds = [value for task, value in task_seconds(store).items() if task.startswith("solve")]
    each = (sum(seconds) - max(seconds)) / BATCH  # whichever task ran first holds the set-up
    print(f"then {each:.3f} s a pose in a batch of {BATCH}, from pose to stored field")
    print(
        f"{len(matrices)} poses in all: {many.seconds:.1f} s, {many.gigabytes:.2f} GB", flush=True
    )

    if find_spec("petsc4py"):
        random_poses(head, coil, 4, folder / "few.csv")
        for count, name in ((1, "one"), (4, "few")):
            out = folder / f"petsc{count}.zarr"
            hpcfield(
                *command,
                "--poses",
                folder / f"{name}.csv",
                "--out",
                out,
                "--solver=petsc",
                environment=cache,
            )
        first, four = (task_seconds(folder / f"petsc{count}.zarr")["solve-0"] for count in (1, 4))
        print(
            f"PETSc, one core: {(four - first) / 3:.2f} s a pose ({(four - first) / 3 / each:.0f}×)"
        )

    if not find_spec("pypardiso"):
        print("PARDISO is skipped: pypardiso is not installed. It needs an x86 processor.")
        return
    sources = [PlacedCoil(coil, matrix) for matrix in matrices[:BATCH]]
    factor, solve, field = pardiso(head, sources, points)
    memory = psutil.Process().memory_info().rss / 1e9
    ours = xarray.open_zarr(store)["E"][0].to_numpy()
    print(f"PARDISO: {factor:.1f} s to factor ({factor / run.seconds:.1f}×), {memory:.1f} GB")
    print(f"PARDISO: {solve:.3f} s a pose for its solves alone ({solve / each:.2f}×)")
    print(f"the fields differ by {np.linalg.norm(ours - field) / np.linalg.norm(field):.1e}")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1] if len(sys.argv) > 1 else "full", Path(scratch))
