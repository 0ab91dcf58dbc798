from dataclasses import replace

import numpy as np
import pytest
from analytic import in_ball
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt, map_coordinates

from hpcfield.anatomy.distance import distances_to
from hpcfield.anatomy.edges import edges_of
from hpcfield.anatomy.head import Mesh, make_head
from hpcfield.anatomy.locating import ElementFinder, locate
from hpcfield.anatomy.phantoms import SPHERE_RADII, layered_sphere, phantom
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.tetrahedra import EDGES, OUTSIDE
from hpcfield.anatomy.tissues import conductivities_by_tag
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM, unit
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.poses import applied, lifted
from hpcfield.errors import InputError

RADIUS = SPHERE_RADII[-1]


@pytest.fixture(scope="module")
def sphere():
    return make_head(layered_sphere(divisions=12))


@pytest.fixture
def mesh():
    return layered_sphere(divisions=3)


def test_sphere_layers_have_their_volumes(sphere):
    found = [sphere.volumes(np.flatnonzero(sphere.tags <= tag)).sum() for tag in range(1, 6)]
    np.testing.assert_allclose(found, 4 / 3 * np.pi * np.array(SPHERE_RADII) ** 3, rtol=3e-3)


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_every_phantom_is_a_sound_mesh_with_a_closed_scalp(seed, divisions):
    head = make_head(phantom(seed, divisions))
    assert set(head.tags) == {1, 2, 3, 4, 5}
    enclosed = np.linalg.det(head.scalp.vertices[head.scalp.faces]).sum() / 6
    assert enclosed == pytest.approx(head.volumes(np.arange(len(head.tets))).sum())


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 20, 33), (140, 140, 140)])
@pytest.mark.parametrize("share", [0, 0.01])
def test_distances_on_a_grid_equal_scipy_s(shape, share):
    marked = np.random.default_rng(0).random(shape) < share
    marked[0, 0, 0] = True
    np.testing.assert_array_equal(distances_to(marked), distance_transform_edt(~marked))


@pytest.mark.parametrize(("scale", "word"), [(1e-3, "metres"), (0.1, "centi"), (1e3, "micro")])
def test_wrong_units_are_named(mesh, scale, word):
    with pytest.raises(InputError, match=f"may be {word}"):
        make_head(replace(mesh, nodes=mesh.nodes * scale))


@pytest.mark.parametrize(("corners", "word"), [([1, 0, 2, 3], "inverted"), ([0, 0, 2, 3], "flat")])
def test_a_bad_element_is_named(mesh, corners, word):
    mesh.tets[41] = mesh.tets[41, corners]
    with pytest.raises(InputError, match=f"element 42 at .* mm: {word}"):
        make_head(mesh)


def test_a_mesh_of_the_other_handedness_is_accepted(mesh):
    head = make_head(replace(mesh, tets=mesh.tets[:, [1, 0, 2, 3]]))
    assert head.volumes(np.arange(len(head.tets))).min() > 0


def test_duplicate_elements_are_refused(mesh):
    rows = np.r_[np.arange(len(mesh.tets)), 7]
    with pytest.raises(InputError, match="stand twice"):
        make_head(Mesh(mesh.nodes, mesh.tets[rows], mesh.tags[rows]))


def test_loose_nodes_are_dropped_with_a_note(mesh):
    head = make_head(replace(mesh, nodes=np.vstack([mesh.nodes, [[5, 5, 5]]])))
    assert len(head.nodes) == len(mesh.nodes)
    assert "1 loose nodes" in head.notes[0]


def test_separate_pieces_are_refused(mesh):
    nodes = np.vstack([mesh.nodes, mesh.nodes[mesh.tets[0]] + 0.2])
    tets = np.vstack([mesh.tets, len(mesh.nodes) + np.arange(4)])
    with pytest.raises(InputError, match=f"element {len(tets)} .*2 separate pieces"):
        make_head(Mesh(nodes, tets, np.r_[mesh.tags, 1]))


def test_any_tag_works_once_it_has_a_conductivity(mesh):
    mesh.tags[mesh.tags == 5] = 77
    with pytest.raises(InputError, match="tag 77 has no conductivity"):
        make_head(mesh)
    head = make_head(mesh, conductivities_by_tag({"77": 0.3, "Gray matter": 0.2}))
    found = {tag: head.conductivity[head.tags == tag][0] for tag in (1, 2, 77)}
    assert found == {1: 0.126, 2: 0.2, 77: 0.3}
    assert not head.notes


def test_a_conductivity_that_no_element_takes_is_pointed_out(mesh):
    mesh.tags[mesh.tags == 4] = 7
    head = make_head(mesh, conductivities_by_tag({"Bone": 0.02, "WM": 0.1}))
    (note,) = head.notes
    assert "no tissue 'bone'" in note and "compact_bone" in note
    assert set(head.conductivity[head.tags == 1]) == {0.1}


@pytest.mark.parametrize(
    ("given", "message"),
    [({"skalp": 1}, "mean 'scalp'"), ({3: -1}, "above 0"), ({3: 1, "csf": 2}, "two conduct")],
)
def test_bad_conductivities_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        conductivities_by_tag(given)


def test_an_air_cavity_is_not_scalp(mesh):
    solid = np.linalg.norm(mesh.nodes[mesh.tets].mean(axis=1), axis=1) > 0.03
    head = make_head(Mesh(mesh.nodes, mesh.tets[solid], mesh.tags[solid]))
    np.testing.assert_allclose(np.linalg.norm(head.scalp.vertices, axis=1), RADIUS)
    assert head.contains(np.array([[0, 0, 0], [0, 0, 0.06]])).tolist() == [False, True]


def test_points_are_found_in_the_tetrahedra_that_made_them(small_head):
    rng = np.random.default_rng(0)
    rows = rng.integers(len(small_head.tets), size=2000)
    corners = small_head.nodes[small_head.tets[rows]]
    points = np.einsum("nc,ncx->nx", rng.dirichlet(np.ones(4), len(rows)), corners)
    found = locate(
        small_head.nodes, small_head.tets, np.vstack([points, [[0.08, 0.09, 0.08], [9, 9, 9]]])
    )
    np.testing.assert_array_equal(found, [*rows, OUTSIDE, OUTSIDE])
    assert small_head.contains(small_head.nodes).all()


def test_kept_points_are_not_sought_again_and_change_no_answer(small_head, monkeypatch):
    rng = np.random.default_rng(0)
    own, kept = rng.uniform(-0.09, 0.09, (2, 300, 3))
    finder = ElementFinder(small_head.nodes, small_head.tets)
    finder.keep(kept)
    sought = []
    find = finder._find
    monkeypatch.setattr(finder, "_find", lambda points: sought.append(len(points)) or find(points))
    for parts in ([own[:7], kept], [kept], [kept, own[:7]], [kept[1:]], [own, kept], [own[:0]]):
        points = np.vstack(parts)
        wanted = locate(small_head.nodes, small_head.tets, points)
        np.testing.assert_array_equal(finder(points), wanted)
    assert sought == [7, 0, 307, 299, 300, 0]


@given(st.integers(0, 2**32), st.integers(0, 400), st.sampled_from([6, 90, 2**31 - 1]))
def test_edges_stand_once_each_and_in_order(seed, count, nodes):
    tets = np.random.default_rng(seed).integers(nodes, size=(count, 4))
    wanted = np.unique(np.sort(tets[:, EDGES].reshape(-1, 2)), axis=0)
    np.testing.assert_array_equal(edges_of(tets), wanted)


@given(st.integers(0, 2**32), st.sampled_from([0, 1]))
def test_a_volume_is_sampled_as_scipy_does(seed, order):
    rng = np.random.default_rng(seed)
    values = rng.random((4, 5, 6), np.float32)
    affine = np.eye(4)
    affine[:3] += rng.uniform(-0.2, 0.2, (3, 4))
    voxels = rng.uniform(-3, 8, (500, 3))
    wanted = map_coordinates(values, voxels.T, order=order, mode="grid-constant", cval=-2)
    found = Volume(values, affine).at(applied(affine, voxels), order=order, outside=-2)
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_default_points_fill_grey_matter_evenly(sphere):
    points = grey_matter_points(sphere, 20_000)
    assert (sphere.tags[locate(sphere.nodes, sphere.tets, points)] == 2).all()
    counts = np.histogram(unit(points)[:, 2], 10, (-1, 1))[0]  # equal zones, by Archimedes
    np.testing.assert_allclose(counts, 2000, rtol=0.05)


def test_distances_and_projections_on_a_sphere(sphere):
    points = in_ball(5000, 0.1)
    exact = np.linalg.norm(points, axis=1) - RADIUS
    error = np.abs(sphere.scalp.distance(points) - exact)
    assert error[np.abs(exact) < 2 * MM].max() < 0.25 * MM
    assert error.max() < 1.5 * MM
    near = points[exact > -20 * MM]
    np.testing.assert_allclose(sphere.scalp.project(near), RADIUS * unit(near), atol=MM)


def test_averaging_steadies_the_normals_of_a_bumpy_scalp(sphere):
    rng = np.random.default_rng(0)
    bumps = 1 + rng.uniform(-0.01, 0.01, (len(sphere.scalp.vertices), 1))
    bumpy = Scalp(sphere.scalp.vertices * bumps, sphere.scalp.faces)
    sites = bumpy.sample(300, rng)

    def tilt(radius):
        return np.linalg.norm(bumpy.normals(sites, radius) - unit(sites), axis=1).mean()

    assert tilt(12 * MM) < np.radians(1.5) < tilt(1 * MM) / 3


def test_a_coil_is_placed_at_its_distance_and_lifted_until_it_clears(sphere):
    sites = np.array([[0, 0, 0.09], [0.06, 0.06, 0.06]])
    poses = sphere.scalp.place(sites, np.zeros(2), np.full(2, 4 * MM))
    np.testing.assert_allclose(poses[:, :3, 3], (RADIUS + 4 * MM) * unit(sites), atol=0.6 * MM)
    body = BUILTIN_COILS["double-cone"]().positions + np.array([0, 0, 20 * MM])
    for pose in lifted(poses, sphere.scalp.lifts(body, poses, 2 * MM)):
        gap = np.linalg.norm(body @ pose[:3, :3].T + pose[:3, 3], axis=1).min() - RADIUS
        assert gap == pytest.approx(2 * MM, abs=0.3 * MM)


@pytest.mark.parametrize("name", BUILTIN_COILS)
def test_a_lift_is_the_least_that_clears_every_point(small_head, name):
    scalp, rng = small_head.scalp, np.random.default_rng(0)
    body = BUILTIN_COILS[name]().positions
    poses = scalp.place(scalp.sample(20, rng), rng.uniform(0, 6, 20), rng.uniform(-9, 4, 20) * MM)
    lifts = scalp.lifts(body, poses, 5 * MM)
    assert lifts.any()
    for pose, lift, depth in zip(poses, lifts, scalp.depths(poses), strict=True):
        after, before = (
            scalp.distance(body @ at[:3, :3].T + at[:3, 3]).min()
            for at in lifted(np.array([pose, pose]), lift - np.array([0, 0.1 * MM]))
        )
        assert after >= 4.999 * MM
        assert before < 5 * MM or not lift
        assert depth == pytest.approx(((scalp.vertices - pose[:3, 3]) @ pose[:3, 2]).min())
