"""`hpcfield simulate` beside PARDISO, hypre and PETSc: python benchmarks/fem.py [MESH]"""

import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import machine
import numpy as np
import psutil
import xarray
from harness import (
    FLAT,
    head_and_points,
    hpcfield,
    random_poses,
    task_seconds,
    timed,
    unpack,
)
from scipy.sparse import csr_array, csr_matrix, triu

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.locating import locate
from hpcfield.arrays import Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.kernels.multigrid import Multigrid
from hpcfield.kernels.simd import LANES
from hpcfield.solvers.fem.assembly import assemble
from hpcfield.solvers.fem.solver import FemSolver

BATCH = 64
PASSES, COARSE_PASSES = 16, 6  # over a level's vectors in one iteration, reading or writing


class Metered(Multigrid):
    """Keeps the last solve's seconds, and the least bytes that it had to move."""

    def solve(self, b: Floats, **_: object) -> Floats:
        self.cycles = 0
        self.seconds, x = timed(super().solve, b)
        matrices = [self._matrix]
        for level in self._levels:
            matrices += [level.up, level.down, *level.smoother[:3]]
        vectors = 4 * b.shape[1] * (PASSES * self._sizes[0] + COARSE_PASSES * sum(self._sizes[1:]))
        self.moved = self.cycles * (vectors + sum(a.nbytes for each in matrices for a in each))
        return x

    def _cycle(self, depth: int, *rest: object) -> Floats:
        self.cycles += depth == 0
        return super()._cycle(depth, *rest)


def against_the_memory(head: Head, sources: list[PlacedCoil]) -> None:
    solver = FemSolver(head, Metered)
    system = solver.system
    limit = machine.bandwidth()
    for count in (1, LANES):
        times = [(timed(solver.potentials, sources[:count])[0], system.seconds) for _ in range(4)]
        whole, solve = np.median(times, axis=0)
        print(
            f"  in a block of {count}, {solve / count:.3f} s of a pose are {system.cycles} cycles "
            f"of multigrid, at {system.moved / solve / limit:.0%} of {limit / 1e9:.0f} GB/s; "
            f"{(whole - solve) / count:.3f} s are the coil's potential and the right-hand side",
            flush=True,
        )


def grounded_system(head: Head, sources: list[PlacedCoil]) -> tuple[csr_array, Floats]:
    """The stiffness matrix and the right-hand sides, without the first node."""
    stiffness, coupling = assemble(head)
    pattern = stiffness.indices, stiffness.indptr
    parts = [csr_array((coupling[:, axis].astype(float), *pattern)) for axis in range(3)]
    sides = np.empty((len(head.nodes) - 1, len(sources)), order="F")
    for column, source in enumerate(sources):
        a = source.dadt(head.nodes)
        sides[:, column] = -sum(part @ a[:, axis] for axis, part in enumerate(parts))[1:]
    return stiffness[1:, 1:], sides


def pardiso(head: Head, sources: list[PlacedCoil], points: Floats) -> tuple[float, float, Floats]:
    """Seconds to factor, seconds a pose for the triangular solves alone, and the first field."""
    from pypardiso import PyPardisoSolver

    stiffness, sides = grounded_system(head, sources)
    upper, solver = csr_matrix(triu(stiffness, format="csr")), PyPardisoSolver(mtype=2)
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


def hypre(head: Head, sources: list[PlacedCoil], folder: Path) -> dict[str, dict[str, float]]:
    """Time SimNIBS's default solver on our matrix, if the system's Python has PETSc with hypre."""
    builds = sorted(Path("/usr/lib/petscdir").glob("*/*-real"))
    if not builds:
        print("hypre is skipped: Debian's python3-petsc4py-real is not installed.")
        return {}
    stiffness, sides = grounded_system(head, sources)
    system = folder / "system.npz"
    np.savez(
        system, rows=stiffness.indptr, columns=stiffness.indices, values=stiffness.data, b=sides
    )
    command = ["/usr/bin/python3", Path(__file__).with_name("hypre.py"), system]
    modules = builds[-1] / "lib/python3/dist-packages"
    environment = os.environ | {"PYTHONPATH": str(modules), "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=environment))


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
    batch = "--poses", folder / "many.csv", "--no-estimate-error"
    many = hpcfield(*command, *batch, "--out", store, environment=cache)
    seconds = [value for task, value in task_seconds(store).items() if task.startswith("solve")]
    each = (sum(seconds) - max(seconds)) / BATCH  # whichever task ran first holds the set-up
    print(f"then {each:.3f} s a pose in a batch of {BATCH}, from pose to stored field")
    print(
        f"{len(matrices)} poses in all: {many.seconds:.1f} s, {many.gigabytes:.2f} GB", flush=True
    )

    sources = [PlacedCoil(coil, matrix) for matrix in matrices[:BATCH]]
    against_the_memory(head, sources)
    for tolerance, found in hypre(head, sources[:2], folder).items():
        print(
            f"PETSc with hypre, one core, to {tolerance}: {found['set_up']:.1f} s to set up, and "
            f"{found['solve']:.1f} s a solve ({found['solve'] / each:.0f}×) of "
            f"{found['iterations']} iterations",
            flush=True,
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
    factor, solve, field = pardiso(head, sources, points)
    memory = psutil.Process().memory_info().rss / 1e9
    ours = xarray.open_zarr(store)["E"][0].to_numpy()
    print(f"PARDISO: {factor:.1f} s to factor ({factor / run.seconds:.1f}×), {memory:.1f} GB")
    print(f"PARDISO: {solve:.3f} s a pose for its solves alone ({solve / each:.2f}×)")
    print(f"the fields differ by {np.linalg.norm(ours - field) / np.linalg.norm(field):.1e}")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1] if len(sys.argv) > 1 else "full", Path(scratch))
