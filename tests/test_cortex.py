"""The mid-cortical surface, crowns and sulci, regions, and the deformable registration."""

import numpy as np
import pytest

from hpcfield.anatomy import gyri
from hpcfield.anatomy.average_head import SmoothWarp
from hpcfield.anatomy.cortex import NO_SIDE, Cortex, estimated_cortex
from hpcfield.anatomy.deformable import deform_template, least_jacobian, tissue_overlaps
from hpcfield.anatomy.head import Mesh, make_head
from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.anatomy.points import into_grey_matter
from hpcfield.anatomy.regions import (
    Combination,
    Mask,
    Patch,
    Sphere,
    grey_matter,
    select,
    select_elements,
)
from hpcfield.anatomy.registration import fit_template
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.anatomy.volumes import Volume, voxel_centres
from hpcfield.arrays import MM, unit
from hpcfield.errors import InputError
from hpcfield.formats.standard_brain import fsaverage_cortex, fsaverage_labels, mni_template


@pytest.fixture(scope="module")
def sphere():
    return make_head(layered_sphere(divisions=10))


@pytest.fixture(scope="module")
def grooved():
    """A ball of cortex under a round scalp, with a sulcus 18 mm deep in the plane y = 0."""
    turn, across = np.meshgrid(np.linspace(-0.7, 0.7, 60), np.linspace(-0.6, 0.6, 241))
    directions = np.stack([np.sin(turn), np.tan(across), np.cos(turn)], -1).reshape(-1, 3)
    radii = (75 - 18 * np.exp(-((across.ravel() / 0.05) ** 2))) * MM
    cell = np.arange(turn.size).reshape(turn.shape)[:-1, :-1].ravel()
    faces = np.vstack([np.c_[cell, cell + 1, cell + 61], np.c_[cell, cell + 61, cell + 60]])
    cortex = Cortex(Surface(radii[:, None] * unit(directions), faces), np.full(turn.size, NO_SIDE))
    scalp = make_head(layered_sphere(divisions=8)).scalp
    return cortex, Scalp(scalp.vertices, scalp.faces)


def test_the_mid_surface_of_a_sphere_lies_halfway(sphere):
    cortex = estimated_cortex(sphere)
    np.testing.assert_allclose(np.linalg.norm(cortex.vertices, axis=1), 75 * MM, atol=0.2 * MM)
    assert cortex.areas.sum() == pytest.approx(4 * np.pi * (75 * MM) ** 2, rel=0.01)
    assert np.sum(cortex.normals * unit(cortex.vertices), axis=1).max() < -0.99


def test_the_mid_surface_keeps_a_sulcus_whose_walls_touch():
    x, y, z = np.indices((61, 61, 61)) - 30.0
    radii = np.sqrt(x**2 + y**2 + z**2)
    tags = np.select([radii < 22, radii < 25, radii < 29], [1, 2, 5], 0)
    tags[(tags == 1) & (np.abs(y - 0.5) < 3) & (z > 0)] = 2
    head = make_head(mesh_labels(Volume(tags, np.diag([MM, MM, MM, 1])), 2 * MM))
    cortex = estimated_cortex(head)
    assert (head.tags_at(cortex.vertices) == GREY_MATTER).all()
    offsets = cortex.vertices / MM - 30
    deep = (np.abs(offsets[:, 0]) < 8) & (np.abs(offsets[:, 2] - 10) < 4) & (abs(offsets[:, 1]) < 6)
    np.testing.assert_allclose(np.abs(offsets[deep, 1] - 0.5), 1.5, atol=0.4)
    assert deep.sum() > 20


def test_a_brain_of_one_tissue_has_its_cortex_just_under_the_surface(sphere):
    head = make_head(Mesh(sphere.nodes, sphere.tets, sphere.tags.clip(GREY_MATTER)))
    radii = np.linalg.norm(estimated_cortex(head).vertices, axis=1)
    assert 76 * MM < radii.min() <= radii.max() < 77 * MM


def test_stray_vertices_move_to_the_nearest_grey_matter(sphere):
    rng = np.random.default_rng(0)
    radii = rng.uniform(69, 82, 2000) * MM
    points = radii[:, None] * unit(rng.standard_normal((2000, 3)))
    moved = into_grey_matter(sphere, points)
    assert (sphere.tags_at(moved) == GREY_MATTER).all()
    inside = sphere.tags_at(points) == GREY_MATTER
    np.testing.assert_array_equal(moved[inside], points[inside])
    shortest = np.abs(radii - radii.clip(72 * MM, 78 * MM))
    assert (np.linalg.norm(moved - points, axis=1) - shortest).max() < MM


def test_depth_is_zero_on_a_crown_and_grows_down_the_sulcus(grooved):
    cortex, scalp = grooved
    points = MM * np.array([[0, 20, np.sqrt(75**2 - 20**2)], [0, 0, 57]])
    crown, fundus = gyri.sulcal_depths(scalp, cortex.vertices, points)
    assert crown == pytest.approx(0, abs=0.2 * MM)
    assert 15 * MM < fundus <= 18 * MM


@pytest.mark.parametrize("side", [-1, 1])
def test_snapping_keeps_to_the_gyrus_of_the_point(grooved, side):
    cortex, scalp = grooved
    point = np.array([0, side * 6, 62]) * MM
    on_wall = gyri.nearest_cortex(cortex, point)
    assert np.linalg.norm(on_wall - point) <= cortex.tree.query(point)[0]
    assert np.linalg.norm(on_wall) < 66 * MM
    crown = gyri.nearest_crown(cortex, scalp, point)
    assert np.linalg.norm(crown) > 73.4 * MM
    assert 4 * MM < side * crown[1] < 9 * MM
    np.testing.assert_allclose(gyri.nearest_crown(cortex, scalp, crown), crown, atol=1e-9)
    with pytest.raises(InputError, match="mm from the cortex"):
        gyri.nearest_crown(cortex, scalp, np.zeros(3))


@pytest.mark.parametrize("side", [-1, 1])
def test_the_direction_across_the_sulcus_leads_into_the_nearest_wall(grooved, side, sphere):
    cortex, scalp = grooved
    forwards = np.array([0, 1, 0])
    wall = gyri.nearest_wall(cortex, scalp, np.array([0, side * 4, 66]) * MM, forwards)
    assert side * wall.direction[1] > 0.99
    assert wall.clarity > 0.9
    on_crown = gyri.nearest_wall(cortex, scalp, np.array([0, side * 14, 74]) * MM, forwards)
    assert on_crown.direction[1] > 0.95
    smooth = estimated_cortex(sphere)
    assert gyri.nearest_wall(smooth, sphere.scalp, np.array([0, 0, 75]) * MM, forwards) is None


def test_normals_cancel_across_a_sulcus(grooved):
    cortex, _ = grooved
    found = []
    for centre in ([0, 0, 65], [0, 25, 70]):
        rows, weights = select(Sphere(np.array(centre) * MM, 6 * MM), cortex.vertices, cortex.areas)
        found.append(gyri.coherence(cortex.normals[rows], weights))
    assert found[0] < 0.3
    assert found[1] > 0.99


def test_a_patch_on_one_wall_does_not_reach_the_other(grooved):
    cortex, _ = grooved
    patch = Patch(cortex, 1.0 * (cortex.vertices[:, 1] > 0))
    points = np.array([[0, 1, 62], [0, -1, 62], [0, 20, 40]]) * MM
    assert patch.weights(points).tolist() == [1, 0, 0]


def test_combined_regions_have_the_volumes_of_two_balls():
    points = np.random.default_rng(0).uniform(-2, 2, (400_000, 3))
    one, other = Sphere(np.array([-0.5, 0, 0]), 1), Sphere(np.array([0.5, 0, 0]), 1)
    ball, lens = 4 / 3 * np.pi, 5 / 12 * np.pi
    volumes = {"union": 2 * ball - lens, "intersection": lens, "difference": ball - lens}
    for operation, volume in volumes.items():
        found = 64 * Combination(operation, one, other).weights(points).mean()
        assert found == pytest.approx(volume, rel=0.03)
    with pytest.raises(InputError, match="difference leaves no grey matter"):
        select(Combination("difference", one, one), points, np.ones(len(points)))


def test_a_few_voxels_select_the_elements_that_hold_them(sphere):
    affine = np.diag([0.2 * MM] * 3 + [1])
    affine[:3, 3] = np.array([11.3, 7.1, 74]) * MM
    mask = Mask(np.ones((2, 2, 1)), affine)
    centroids, volumes = grey_matter(sphere)
    assert not mask.weights(centroids).any()
    rows, weights = select_elements(mask, sphere, centroids, volumes)
    holders = sphere.holders(voxel_centres((2, 2, 1), affine))
    wanted, counts = np.unique(holders, return_counts=True)
    np.testing.assert_array_equal(np.flatnonzero(sphere.tags == GREY_MATTER)[rows], wanted)
    np.testing.assert_allclose(weights, counts / 4)
    affine[2, 3] = 40 * MM
    with pytest.raises(InputError, match="holds no grey matter"):
        select_elements(Mask(np.ones((2, 2, 1)), affine), sphere, centroids, volumes)


@pytest.mark.parametrize("seed", range(20))
def test_seeded_warps_do_not_fold_and_can_be_undone(seed):
    warp = SmoothWarp.seeded(seed)
    assert least_jacobian(warp.sampled().values / (4 * MM)) > 0.25
    points = fsaverage_cortex().vertices[::50]
    np.testing.assert_allclose(warp.inverse(warp(points)), points, atol=1e-3 * MM)


def test_a_single_folded_voxel_is_found():
    positions = np.moveaxis(np.indices((5, 5, 5), float), 0, -1) * [1, 2, 3]
    assert least_jacobian(positions) == pytest.approx(6)
    positions[2, 2, 2, 0] += 1.2
    assert least_jacobian(positions) < 0


@pytest.mark.slow
def test_the_registration_undoes_a_known_warp_of_the_template():
    warp, template = SmoothWarp.seeded(1), mni_template(2)
    shape, affine = (100, 120, 100), np.diag([2 * MM] * 3 + [1])
    affine[:3, 3] = np.array([-100, -135, -90]) * MM
    brain, white = template.at(warp.inverse(voxel_centres(shape, affine))).T
    tags = np.select([white > 0.5, brain > 0.5, brain > 0.01], [1, 2, 3], 0).reshape(shape)
    head = make_head(mesh_labels(Volume(tags, affine), 2.5 * MM))
    start = fit_template(head, mni_template())
    found = deform_template(head, template, start)
    points = fsaverage_cortex().vertices
    before, after = (
        np.linalg.norm(m(points) - warp(points), axis=1).mean() for m in (start, found)
    )
    assert after < min(2 * MM, before / 2)
    assert least_jacobian(found.warp.values) > 0
    gains = np.subtract(*(tissue_overlaps(head, template, m) for m in (found, start)))
    assert (gains > 0.05).all()
    np.testing.assert_array_equal(deform_template(head, template, start)(points), found(points))


@pytest.mark.slow
def test_a_warped_average_head_has_its_cortex_where_its_surface_is():
    labels = fsaverage_labels(2)
    assert np.unique(labels.values).tolist() == [0, 1, 2, 3, 4, 5]
    assert np.mean(labels.at(fsaverage_cortex(2).vertices, order=0) == GREY_MATTER) > 0.88
    assert np.mean(labels.at(fsaverage_cortex(3).vertices, order=0) == GREY_MATTER) < 0.5
