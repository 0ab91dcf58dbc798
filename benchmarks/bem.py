"""The boundary element solver: python benchmarks/bem.py speed|basis [MESH] | accuracy"""

import os
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import (
    DATA,
    FLAT,
    error,
    gigabytes_on_disk,
    head_and_points,
    hpcfield,
    need_data,
    random_poses,
    stage_seconds,
    timed,
    unpack,
)
from lu import core_flops

from hpcfield.anatomy.head import make_head
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import read_points
from hpcfield.kernels.fmm.product import ROWS
from hpcfield.kernels.fmm.reference import Fmm3d
from hpcfield.kernels.fmm.sides import DERIVATIVE
from hpcfield.kernels.fmm.tree import offset_index
from hpcfield.solvers.bem.operator import ChargeOperator
from hpcfield.solvers.bem.options import BemOptions
from hpcfield.solvers.bem.patches import PATCH
from hpcfield.solvers.bem.preconditioner import REGIONS
from hpcfield.solvers.bem.solver import BemSolver

TARGET = (-35 * MM, -16 * MM, 44 * MM)
UNSEEN = 32


def speed(name: str, folder: Path) -> None:
    """One block from poses to fields, beside a single product by fmm3dpy."""
    head, points, _ = head_and_points(unpack(name, folder), folder)
    coil, marks = read_coil(FLAT), [time.perf_counter()]

    def lap() -> float:
        marks.append(time.perf_counter())
        return marks[-1] - marks[-2]

    solver = BemSolver(head)
    print(f"{len(solver.operator.roots):,} facets: near integrals {lap():.1f} s", end=", ")
    solver.preconditioner()
    print(f"preconditioner {lap():.1f} s", end=", ")
    response = solver.at(points)
    print(f"{len(points):,} points {lap():.1f} s", flush=True)
    matrices = random_poses(head, coil, solver.block, folder / "poses.csv")
    sources = [PlacedCoil(coil, matrix) for matrix in matrices]
    sources[0].dadt(points)  # builds the coil's table
    lap()
    b = solver.right_hand_sides(sources)
    solution = solver.iterate(b)
    each = lap() / len(sources)
    response.fields_of(solution.values, sources)
    print(
        f"a solve in a block of {len(sources)}: {each:.2f} s, {solution.products} products, "
        f"residual {solution.residuals.max():.1e}; its field {lap() / len(sources):.2f} s more"
    )
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(f"peak memory {peak:.1f} GB", flush=True)
    Fmm3d(solver.facets.centres, solver.facets.centres).gradients(b[:, :1])
    product = lap()
    print(f"one product by fmm3dpy: {product:.1f} s, or {product / each:.0f} of these solves")


def iteration_flops(operator: ChargeOperator) -> float:
    """Count the operations of one iteration for one source, in its larger matrix products.

    These are the FMM's direct pairs and translations, the near integrals and the preconditioner.
    """
    fmm = operator.sums
    translations = ROWS * fmm._expansions(DERIVATIVE).widths.sum(axis=1)
    terms = operator.near.nnz + (PATCH + REGIONS) * len(operator.roots)
    for level in fmm._plan(DERIVATIVE, transposed=False):
        targets, sources = level.targets, level.sources
        terms += np.diff(targets.spans)[:, 0] @ (level.near @ np.diff(sources.spans)[:, 0])
        rows, columns = level.far.nonzero()
        offsets = targets.cells[rows] - sources.cells[columns]
        terms += translations[offset_index.py_func(*offsets.T)].sum()
    return 2.0 * terms


def basis(name: str, folder: Path) -> None:
    """A basis from the mesh's file on, then its errors against one block of unseen poses."""
    mesh, out, poses = unpack(name, folder), folder / "basis.zarr", folder / "poses.csv"
    head, points, points_file = head_and_points(mesh, folder)
    print("The bars are 1,200 s, 10 GB of memory, and errors of 1 %, at worst 3 %.", flush=True)
    run = hpcfield(
        "basis", mesh, "--solver=bem", "--points", points_file, "--out", out, "--workers=1"
    )
    found = run.output
    print(
        f"basis: {run.seconds:.0f} s, {run.gigabytes:.1f} GB of memory, "
        f"{gigabytes_on_disk(out):.2f} GB on disk; {found['rank']} modes, own error "
        f"{found['mean_error']:.2%}, worst {found['worst_error']:.2%}\n"
        f"  the cores {run.busy:.0%} busy; {stage_seconds(out)}",
        flush=True,
    )
    coil, solver = read_coil(FLAT), BemSolver(head)
    sources = [PlacedCoil(coil, matrix) for matrix in random_poses(head, coil, UNSEEN, poses)]
    hpcfield("sweep", out, "--coil", FLAT, "--poses", poses, "--out", folder / "swept.zarr")
    swept = xarray.open_zarr(folder / "swept.zarr")["E"].to_numpy()
    solver.preconditioner()
    seconds, solution = timed(solver.iterate, solver.right_hand_sides(sources))
    response = solver.at(points)
    exact = response.fields_of(solution.values, sources)
    errors = list(map(error, swept[:, response.rows], exact))
    print(f"{UNSEEN} unseen poses: mean error {np.mean(errors):.2%}, worst {max(errors):.2%}")
    rate = UNSEEN * solution.products * iteration_flops(solver.operator) / seconds
    limit = (os.cpu_count() or 1) * core_flops()
    print(
        f"their solves: {seconds:.0f} s, {solution.products} products, {rate / 1e9:.0f} GFLOP/s, "
        f"or {rate / limit:.0%} of BLAS's {limit / 1e9:.0f}"
    )


def accuracy(folder: Path) -> None:
    """On `coarse`, against second-order FEM on the same geometry split in eight."""
    need_data()
    head, coil = make_head(read_gmsh(unpack("coarse", folder))), read_coil(FLAT)
    reference = DATA / "reference/coarse"
    points, fields = read_points(reference / "points.csv"), np.load(reference / "MagStim_D70.npz")
    tops = np.loadtxt(
        reference / "MagStim_D70.poses.csv", delimiter=",", skiprows=1, usecols=range(1, 13)
    ).reshape(-1, 3, 4)
    sources = [PlacedCoil(coil, np.vstack([top * [1, 1, 1, MM], [0, 0, 0, 1]])) for top in tops]
    near = np.linalg.norm(points - TARGET, axis=1) < 15 * MM

    def report(label: str, found: Floats) -> None:
        best = fields["E_refined"]
        print(
            f"{label}: {error(found, best):.2%} from the refined field, "
            f"{error(found[:, near], best[:, near]):.2%} at {near.sum()} points round the target",
            flush=True,
        )

    report("first-order FEM", fields["E"])
    for label, options in (
        ("BEM", BemOptions()),
        ("adaptive", BemOptions(adaptive_centre=TARGET, adaptive_radius=15 * MM)),
        ("refined once", BemOptions(refine=1)),
    ):
        solver = BemSolver(head, options)
        response = solver.at(points)
        found = response.forward(sources)
        report(f"{label}, {len(solver.facets):,} facets", found)
        if options == BemOptions():
            functionals = np.random.default_rng(0).standard_normal((8, len(points), 3))
            functionals[4:] = near[:, None] * functionals[4:, :1]  # means round the target
            currents = response.adjoint(functionals)
            rates = np.array([source.dadt(currents.positions) for source in sources], np.float64)
            adjoint = np.einsum("nxk,snx->ks", currents.moments, rates)
            forward = np.einsum("kpx,spx->ks", functionals, found)
            print(f"forward and adjoint differ by at most {max(map(error, adjoint, forward)):.1e}")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        match sys.argv[1:]:
            case ["accuracy"]:
                accuracy(Path(scratch))
            case [] | ["speed"]:
                speed("medium", Path(scratch))
            case ["speed", mesh]:
                speed(mesh, Path(scratch))
            case ["basis"]:
                basis("full", Path(scratch))
            case ["basis", mesh]:
                basis(mesh, Path(scratch))
            case _:
                sys.exit(__doc__)
