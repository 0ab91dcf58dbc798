"""Fields on meshes of label volumes: python benchmarks/meshing.py"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import (
    DATA,
    FLAT,
    error,
    hpcfield,
    need_data,
)

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.anatomy.regions import Sphere, grey_matter, select
from hpcfield.arrays import MM
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.poses import read_poses
from hpcfield.solvers.fem.solver import FemSolver

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from analytic import dipole_figure8, placed_dipoles, sphere_field
from test_fem import over_the_sphere
from volumes import ball_labels, save


def meshed(labels: Path, folder: Path) -> FemSolver:
    run = hpcfield("mesh", labels, "--out", folder / "head.msh", "--overwrite")
    found, worst = run.output, max(map(abs, run.output["volume_errors"].values()))
    print(
        f"{labels.name}: {run.seconds:.0f} s, {run.gigabytes:.1f} GB, {found['tetrahedra']:,} "
        f"tetrahedra, {found['inverted']} inverted, volumes within {worst:.2%}",
        flush=True,
    )
    return FemSolver(make_head(read_gmsh(folder / "head.msh")))


def main(folder: Path) -> None:
    need_data()
    solver, reference = (
        meshed(DATA / "data/cohort/sub-03_tissues.nii.gz", folder),
        DATA / "reference/full",
    )
    coil, poses = (
        read_coil(FLAT),
        read_poses(reference / "MagStim_D70.poses.csv"),
    )
    points, volumes = grey_matter(solver.head)
    rows, weights = select(Sphere(np.array([-35, -16, 44]) * MM, 5 * MM), points, volumes)
    means = weights @ solver.at(points[rows]).forward([PlacedCoil(coil, m) for m in poses.values])
    exact = np.load(reference / "MagStim_D70.npz")["roi_mean"]
    wrong = np.linalg.norm(means - exact, axis=1) / np.linalg.norm(exact, axis=1).max()
    print("  region means from the reference:", ", ".join(f"{each:.1%}" for each in wrong))

    labels = save(folder / "sphere.nii.gz", *ball_labels(np.array([72, 78, 80, 86, 92]), np.eye(3)))
    solver, source = meshed(labels, folder), over_the_sphere(*dipole_figure8())
    points, volumes = grey_matter(solver.head)
    centroids = np.random.default_rng(0).choice(points, 5000, p=volumes / volumes.sum())
    anywhere = grey_matter_points(solver.head, 5000)
    for label, each, at in (
        ("at centroids", solver, centroids),
        ("anywhere", solver, anywhere),
        ("anywhere, with recovery", FemSolver(solver.head, recovery=True), anywhere),
    ):
        wrong = error(each.at(at).forward([source])[0], sphere_field(*placed_dipoles(source), at))
        print(f"  grey matter from the analytic field, {label}: {wrong:.2%}")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
