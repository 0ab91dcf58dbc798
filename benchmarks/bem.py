"""The boundary element solver: python benchmarks/bem.py speed [MESH] | accuracy"""

import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import (
    DATA,
    FLAT,
    error,
    head_and_points,
    need_data,
    random_poses,
    unpack,
)

from hpcfield.anatomy.head import make_head
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import read_points
from hpcfield.kernels.fmm.reference import Fmm3d
from hpcfield.solvers.bem.options import BemOptions
from hpcfield.solvers.bem.solver import BemSolver

TARGET = (-35 * MM, -16 * MM, 44 * MM)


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
            case _:
                sys.exit(__doc__)
