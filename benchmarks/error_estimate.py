"""The default estimate against the true error: python benchmarks/error_estimate.py CACHE [HEAD...]

A head is a mesh, a label volume, a mesh store, or coarse, medium or full. By default they are four
label volumes of the cohort and full. The converged means are kept in the folder CACHE. They are of
second order everywhere, on edges a third as long round the regions, over a fine grid of points.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import DATA, FLAT, need_data, unpack
from scipy.spatial import KDTree

from hpcfield.anatomy.head import Head, Mesh, make_head
from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.anatomy.regions import Sphere, grey_matter, select_elements
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import MM, Floats, unit
from hpcfield.coils.coil import Coil, PlacedCoil
from hpcfield.coils.poses import lifted
from hpcfield.conventions import MESH_SIZE_MM
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.images import is_image, read_labels
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.heads import HeadInput
from hpcfield.model.numerical_error import mean_errors
from hpcfield.model.regions import Samples
from hpcfield.model.solvers import Fem
from hpcfield.model.solving import Solving
from hpcfield.solvers.fem.levels import Level, Refiner
from hpcfield.solvers.quantities import Averaging
from hpcfield.store.store import Store

# From the middle of the brain: left central, left frontal, right parietal and right temporal.
DIRECTIONS = unit(np.array([[-0.6, 0, 0.8], [-0.5, 0.7, 0.4], [0.5, -0.6, 0.6], [1, 0, 0.1]]))
ANGLES = np.radians([0, 45, 90, 135])
RADII = (5 * MM, 10 * MM)
GRID_STEPS = 30  # in a radius
CONVERGED = Level(3, np.inf)


class GivenAnatomy(Anatomy):
    def __init__(self, head: Head) -> None:
        super().__init__(HeadInput.of("sphere", {}))
        self._derived.head.get(None, lambda: head)


def read_head(name: str, folder: Path) -> Head:
    if Path(name).is_dir():
        return make_head(Mesh(*map(Store(Path(name)).read, ("node_m", "corners", "tag"))))
    if is_image(Path(name)):
        return make_head(mesh_labels(read_labels(Path(name), {}), MESH_SIZE_MM * MM))
    return make_head(read_gmsh(unpack(name, folder)))


def centres_in(head: Head, centroids: Floats) -> Floats:
    """The grey matter that is nearest to the scalp in each direction."""
    middle = centroids.mean(axis=0)
    scalp = head.scalp.vertices
    sites = scalp[(unit(scalp - middle) @ DIRECTIONS.T).argmax(axis=0)]
    return centroids[KDTree(centroids, balanced_tree=False).query(sites)[1]]


def poses_over(head: Head, coil: Coil, centre: Floats) -> Floats:
    sites = head.scalp.project(np.tile(centre, (len(ANGLES), 1)))
    poses = head.scalp.place(sites, ANGLES, np.full(len(ANGLES), 4 * MM))
    return lifted(poses, head.scalp.lifts(coil.positions, poses, 4 * MM))


def grid_in(sphere: Sphere) -> Floats:
    steps = np.arange(-1, 1, 1 / GRID_STEPS) + 0.37 / GRID_STEPS
    offsets = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    return sphere.centre + sphere.radius * offsets[np.linalg.norm(offsets, axis=1) <= 1]


def converged_means(head: Head, coil: Coil, centres: Floats) -> Floats:
    """⟨‖E‖⟩ and ‖⟨E⟩‖, (centre, radius, angle, 2)."""
    grids = np.array([[grid_in(Sphere(centre, radius)) for radius in RADII] for centre in centres])
    points = grids.reshape(-1, 3)
    is_grey = (head.tags_at(points) == GREY_MATTER).reshape(grids.shape[:3])
    solver = Refiner(head, points[is_grey.ravel()][::7]).mesh(CONVERGED).solver()
    sources = [PlacedCoil(coil, pose) for at in centres for pose in poses_over(head, coil, at)]
    fields = solver.at(points).forward(sources).reshape(len(centres), len(ANGLES), *grids.shape)
    means = np.empty((len(centres), len(RADII), len(ANGLES), 2))
    for centre, radius in np.ndindex(means.shape[:2]):
        inside = fields[centre, :, centre, radius][:, is_grey[centre, radius]].astype(float)
        means[centre, radius, :, 0] = np.linalg.norm(inside, axis=2).mean(axis=1)
        means[centre, radius, :, 1] = np.linalg.norm(inside.mean(axis=1), axis=1)
    return means


def errors_on(head: Head, coil: Coil, cached: Path) -> tuple[Floats, Floats]:
    """The true and the estimated errors, in the shape of `converged_means`."""
    centroids, volumes = grey_matter(head)
    centres = centres_in(head, centroids)
    if not cached.is_file():
        np.save(cached, converged_means(head, coil, centres))
    exact = np.load(cached)
    solving = Solving(GivenAnatomy(head), Fem())
    true, estimated = np.empty((2, *exact.shape))
    for index, centre in enumerate(centres):
        regions = []
        for radius in RADII:
            sphere = Sphere(centre, radius)
            rows, weights = select_elements(sphere, head, centroids, volumes)
            regions.append(Samples(centroids[rows], weights, rows, region=sphere))
        poses = poses_over(head, coil, centre)
        found = mean_errors(solving, coil, poses, regions)
        estimated[index] = np.stack([found.mean_magnitude.T, found.vector_mean.T], axis=2)
        points = np.vstack([region.points for region in regions])
        fields = solving.solver().at(points).forward([PlacedCoil(coil, pose) for pose in poses])
        parts = np.split(fields, [len(regions[0].points)], axis=1)
        for row, (region, part) in enumerate(zip(regions, parts, strict=True)):
            means = Averaging(region.points, region.weights).means(part)[:, :2]
            true[index, row] = np.abs(means / exact[index, row] - 1)
    return true, estimated


def describe(true: Floats, estimated: Floats) -> str:
    ratios = estimated / true
    return (
        f"{true.size} cases, true error {true.mean():.2%} on average and {true.max():.2%} at "
        f"worst; covered {np.mean(ratios >= 1):.1%} (bar: 90 %); mean estimate over mean error "
        f"{estimated.mean() / true.mean():.2f} (bar: 3); ratio by case: median "
        f"{np.median(ratios):.2f}, mean {ratios.mean():.2f}; "
        f"largest shortfall {max((true - estimated).max(), 0):.2%}"
    )


def main(cache: Path, names: list[str], scratch: Path) -> None:
    need_data()
    cache.mkdir(parents=True, exist_ok=True)
    names = names or [*map(str, sorted(DATA.glob("data/cohort/*_tissues.nii.gz"))[2:6]), "full"]
    coil = read_coil(FLAT)
    found = []
    for name in names:
        head = read_head(name, scratch)
        found.append(errors_on(head, coil, cache / f"means-{len(head.nodes)}-{len(head.tets)}.npy"))
        print(f"{name}, both means: {describe(*found[-1])}", flush=True)
    true, estimated = np.moveaxis(np.array(found), 1, 0)
    for index, label in enumerate(("⟨‖E‖⟩", "‖⟨E⟩‖")):
        print(f"{label}: {describe(true[..., index], estimated[..., index])}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), sys.argv[2:], Path(folder))
