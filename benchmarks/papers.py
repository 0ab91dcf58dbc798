"""The papers' own checks, on our heads: python benchmarks/papers.py [PART...]

`means`: ‖⟨E⟩‖ against ⟨‖E‖⟩ by the region's size (Gomez et al. 2021, Fig. 7).
`ranks`: a basis's error against its rank (Hasan et al. 2025, Figs. 5 to 7).
`refined`: refined finite elements against refined boundary elements (Makaroff et al. 2023).
`layers`: what two layers of auxiliary dipoles, as SimNIBS has, do to the best value.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from error_estimate import ANGLES, centres_in, poses_over
from harness import BENT, DATA, FLAT, SMALL, error, hpcfield, need_data, random_poses, unpack

from hpcfield import Subject
from hpcfield.anatomy.head import Head, make_head
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.anatomy.regions import grey_matter
from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.bases.modes import swept_fields
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import write_points
from hpcfield.solvers.contract import Currents
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.store.basis import read_currents
from hpcfield.store.store import Store

DIAMETERS_MM = (5, 10, 20, 40)
RANKS = (32, 64, 128, 192, 256)
UNSEEN = 32
POINTS = 20_000
STRONG = 0.7  # of the largest magnitude, above which Hasan et al. count a point in Fig. 7
SIZE_MM = 2.5
TARGET_MM = (-35, -16, 44)
# SimNIBS's two layers are the Gauss nodes of a range that is this much deeper than the coil.
WIDENING = 1.6127
PEER = {"medium": (2, 1.0008), "full": (1, 1.0317)}  # its step in mm, and its best value in V/m


def means(folder: Path) -> None:
    head = make_head(read_gmsh(unpack("full", folder)))
    coil = read_coil(FLAT)
    centroids, volumes = grey_matter(head)
    solver = FemSolver(head)
    gaps = []
    for centre in centres_in(head, centroids):
        distances = np.linalg.norm(centroids - centre, axis=1) / MM
        near = np.flatnonzero(distances <= max(DIAMETERS_MM) / 2)
        sources = [PlacedCoil(coil, pose) for pose in poses_over(head, coil, centre)]
        fields = solver.at(centroids[near]).forward(sources).astype(float)
        for diameter in DIAMETERS_MM:
            weights = volumes[near] * (distances[near] <= diameter / 2)
            of_mean = np.linalg.norm(weights @ fields, axis=1)
            gaps.append(1 - of_mean / (np.linalg.norm(fields, axis=2) @ weights))
    by_size = np.reshape(gaps, (-1, len(DIAMETERS_MM), len(ANGLES))).swapaxes(0, 1)
    for diameter, found in zip(DIAMETERS_MM, by_size, strict=True):
        print(f"{diameter} mm across: ‖⟨E⟩‖ is {found.mean():.1%} lower, {found.max():.1%} at most")


def basis_errors(fields: Floats, exact: Floats) -> list[float]:
    """Mean errors of the vectors and of the magnitudes, and of the vectors where E is strong."""
    sizes = np.linalg.norm(exact, axis=2)
    strong = (sizes >= STRONG * sizes.max(axis=1, keepdims=True))[..., None]
    pairs = [
        (fields, exact),
        (np.linalg.norm(fields, axis=2), sizes),
        (strong * fields, strong * exact),
    ]
    return [float(np.mean(list(map(error, *pair)))) for pair in pairs]


def errors_by_rank(mesh: Path, head: Head, folder: Path) -> Floats:
    """Those three errors, (coil, rank, 3), with the leading modes of one basis."""
    points = grey_matter_points(head, POINTS)
    write_points(folder / "points.csv", points)
    basis = folder / f"{mesh.stem}.zarr"
    hpcfield("basis", mesh, "--points", folder / "points.csv", "--out", basis)
    currents = read_currents(Store(basis))
    modes = Store(basis).read("modes")
    response = FemSolver(head).at(points)
    errors = []
    for coil in map(read_coil, (FLAT, BENT, SMALL)):
        poses = random_poses(head, coil, UNSEEN, folder / "poses.csv")
        exact = response.forward([PlacedCoil(coil, pose) for pose in poses])
        for rank in RANKS:
            leading = Currents(currents.positions, currents.moments[..., :rank].copy())
            fields = swept_fields(leading, modes[:rank], coil, poses, np.full(UNSEEN, A_PER_US))
            errors.append(basis_errors(fields, exact))
    return np.reshape(errors, (-1, len(RANKS), 3))


def ranks(folder: Path) -> None:
    meshes = [unpack("medium", folder)]
    for name in ("sub-01", "sub-04"):
        meshes.append(folder / f"{name}.msh")
        labels = DATA / f"data/cohort/{name}_tissues.nii.gz"
        hpcfield("mesh", labels, "--size-mm", SIZE_MM, "--out", meshes[-1])
    errors = np.array([errors_by_rank(mesh, make_head(read_gmsh(mesh)), folder) for mesh in meshes])
    print(f"ranks {RANKS}; the mean of three heads, and the worst head's at the last rank")
    for column, coil in enumerate((FLAT, BENT, SMALL)):
        for index, measure in enumerate(("vectors", "magnitudes", "vectors where E is strong")):
            found = errors[:, column, :, index]
            listed = ", ".join(f"{each:.2%}" for each in found.mean(axis=0))
            print(f"  {Path(coil).stem}, {measure}: {listed}; {found[:, -1].max():.2%}")


def refined(folder: Path) -> None:
    mesh = unpack("medium", folder)
    reference = DATA / "reference/converged"
    poses = reference / "medium.poses.csv"
    points = reference / "medium.points.csv"
    options = {"adaptive_centre_mm": TARGET_MM, "adaptive_radius_mm": 12, "adaptive_levels": 3}
    bem = Subject.load(mesh, solver="bem", solver_options=options)
    exact = bem.simulate(FLAT, poses, points=points)["E"].to_numpy()
    fem = Subject.load(mesh, estimate_error=False)
    for accuracy in (None, 0.05, 0.02, 0.01):
        fields = fem.simulate(FLAT, poses, points=points, accuracy=accuracy)["E"].to_numpy()
        sizes = (np.linalg.norm(each, axis=2) for each in (fields, exact))
        print(
            f"fem with the accuracy {accuracy}, from bem with three adaptive levels: vectors "
            f"{error(fields, exact):.2%}, magnitudes {error(*sizes):.2%}",
            flush=True,
        )


def in_two_layers(path: Path) -> Path:
    """Write the flat coil with each dipole shared out linearly between those two layers."""
    dipoles = np.loadtxt(FLAT, skiprows=3)
    heights = dipoles[:, 2]
    middle = (heights.min() + heights.max()) / 2
    reach = WIDENING * np.ptp(heights) / 2 / np.sqrt(3)
    both = []
    for side in (-1, 1):
        layer = dipoles.copy()
        layer[:, 2] = middle + side * reach
        layer[:, 3:] *= (1 + side * (heights[:, None] - middle) / reach) / 2
        both.append(layer)
    np.savetxt(path, np.vstack(both), header=f"# two layers\n{2 * len(dipoles)}\n#", comments="")
    return path


def layers(folder: Path) -> None:
    coils = (FLAT, in_two_layers(folder / "layers.ccd"))
    for name, (step_mm, peer) in PEER.items():
        subject = Subject.load(unpack(name, folder), estimate_error=False, trust=["coil"])
        search = {"target_mm": TARGET_MM, "search_radius_mm": 20, "step_mm": step_mm}
        own, layered = (subject.optimize(coil, **search).map["value"].max() for coil in coils)
        print(f"{name}: {own:.4f} V/m, in two layers {layered:.4f}, and SimNIBS's {peer}")


PARTS = {"means": means, "ranks": ranks, "refined": refined, "layers": layers}

if __name__ == "__main__":
    need_data()
    with TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or PARTS:
            PARTS[name](Path(scratch))
