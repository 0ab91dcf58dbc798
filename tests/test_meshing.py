"""Meshes of label volumes."""

import json

import numpy as np
import pytest
from analytic import dipole_figure8, placed_dipoles, relative_error, sphere_field
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.spatial.transform import Rotation
from studies import finish_times
from volumes import ball_labels, save

import hpcfield
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.meshing.mesher import mesh_labels, mesh_volumes, voxel_volumes
from hpcfield.anatomy.regions import grey_matter
from hpcfield.anatomy.surfaces.sampling import tissue_surface
from hpcfield.anatomy.tetrahedra import volumes_and_shapes
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM, unit
from hpcfield.coils.coil import Coil, PlacedCoil
from hpcfield.coils.poses import applied
from hpcfield.engine.caches import clear_head_caches, clear_worker_caches
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.images import read_labels
from hpcfield.jobs.resident import resident_coil, resident_subject
from hpcfield.model.coil import CoilInput
from hpcfield.model.heads import HeadInput
from hpcfield.solvers.fem.solver import FemSolver

RADII = np.array([24, 28, 29, 31, 36])  # CSF of one voxel, and a skull of two
OBLIQUE = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix() * [-1, 0.8, 1.3]


def meshed(values, affine, size_mm):
    labels = Volume(values, np.diag([MM] * 3 + [1]) @ affine)
    return labels, mesh_labels(labels, size_mm * MM)


@pytest.mark.parametrize("axes", [np.eye(3), OBLIQUE], ids=["plain", "oblique"])
def test_thin_layers_survive_with_smooth_surfaces(axes):
    _, mesh = meshed(*ball_labels(RADII, axes), 2.5)
    assert volumes_and_shapes(mesh.nodes, mesh.tets)[0].min() > 0
    exact = 4 / 3 * np.pi * np.diff((RADII * MM) ** 3, prepend=0)
    np.testing.assert_allclose(list(mesh_volumes(mesh).values()), exact, rtol=0.03)
    head = make_head(mesh)
    for tag, radius in enumerate(RADII, start=1):
        surface = tissue_surface(head, list(range(1, tag + 1)))
        assert len(surface.vertices) - len(surface.faces) / 2 == 2  # a sphere, without holes
        assert np.std(np.linalg.norm(surface.vertices, axis=1) / MM - radius) < 0.2
        a, b, c = surface.corners.transpose(1, 0, 2)
        areas = np.cross(b - a, c - a)
        # The voxels' own faces would give 2/3.
        assert np.sum(areas * unit(a + b + c)) / np.linalg.norm(areas, axis=1).sum() > 0.985


def test_the_field_in_a_voxelised_sphere_and_the_grading():
    _, mesh = meshed(*ball_labels(np.array([72, 78, 80, 86, 92]), 2 * np.eye(3)), 3.4)
    head, pose = make_head(mesh), np.diag([1.0, -1, -1, 1])
    pose[2, 3] = 96 * MM
    source = PlacedCoil(Coil("", "dipoles", *dipole_figure8()), pose)
    points, volumes = grey_matter(head)
    found = FemSolver(head).at(points[::40]).forward([source])[0]
    assert relative_error(found, sphere_field(*placed_dipoles(source), points[::40])) < 0.04
    assert head.volumes(np.flatnonzero(head.tags == 1)).max() > 50 * np.median(volumes)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_layers_that_touch_at_random_give_a_sound_mesh(seed):
    values, affine = ball_labels(np.array([18]), np.eye(3))
    noise = gaussian_filter(np.random.default_rng(seed).random((4, *values.shape)), (0, 3, 3, 3))
    labels, mesh = meshed(values * np.array([1, 2, 4, 77], "u1")[noise.argmax(axis=0)], affine, 1.7)
    head = make_head(mesh, {77: 0.1})  # which refuses flat, inverted and overlapping elements
    assert mesh_volumes(mesh) == pytest.approx(voxel_volumes(labels), rel=0.03)
    assert np.linalg.norm(head.scalp.area_vectors, axis=1).sum() == pytest.approx(
        4 * np.pi * (18 * MM) ** 2, rel=0.05
    )  # a face that did not conform would count as scalp


def with_thin_tissues(values, affine):
    """Put a sheet of spongy bone, one to two voxels thick, in the skull, and 2 mm vessels."""
    inner = distance_transform_edt(~np.isin(values, (1, 2, 3)))
    outer = distance_transform_edt(~np.isin(values, (0, 5)))
    noise = gaussian_filter(np.random.default_rng(0).normal(size=values.shape).astype("f4"), 6)
    sheet = (np.abs(inner - outer) <= np.where(noise > 0, 1.8, 0.9)) & (inner > 1) & (outer > 1)
    result = np.where(values == 4, np.where(sheet, 8, 7), values).astype(np.int16)
    for axis in range(3):
        for layer in (values.shape[axis] // 3, values.shape[axis] // 2):
            slab = (slice(None),) * axis + (slice(layer, layer + 2),)
            above_skull = distance_transform_edt(np.isin(values[slab], (0, 5)))
            result[slab][(values[slab] == 5) & (above_skull > 1) & (above_skull <= 3)] = 9
    return Volume(result, affine)


def check_thin_tissues(labels, size):
    mesh = mesh_labels(labels, size)
    assert {7, 8, 9} <= set(voxel_volumes(labels))
    assert mesh_volumes(mesh) == pytest.approx(voxel_volumes(labels), rel=0.03, abs=0)
    head = make_head(mesh)
    for tag in (8, 9):  # The volume must also be in the right place.
        voxels = applied(labels.affine, np.argwhere(labels.values == tag))
        assert np.mean(head.tags_at(voxels) == tag) > 0.8


def test_spongy_bone_and_vessels_keep_their_volumes():
    values, affine = ball_labels(np.array([12, 15, 17, 23, 28]), np.eye(3))
    check_thin_tissues(with_thin_tissues(values, np.diag([MM] * 3 + [1]) @ affine), 1.7 * MM)


@pytest.mark.slow
def test_a_real_head_keeps_its_spongy_bone_and_vessels(shared):
    labels = read_labels(shared / "data/cohort/sub-01_tissues.nii.gz", {})
    check_thin_tissues(with_thin_tissues(labels.values, labels.affine), 1.7 * MM)


def test_a_mesh_that_keeps_its_volumes_is_made_once_and_stays_the_same():
    """Stored results rest on it. The counts are those of the first release."""
    _, mesh = meshed(*ball_labels(RADII, np.eye(3)), 2.5)
    assert np.bincount(mesh.tags).tolist() == [0, 11336, 19123, 21746, 24813, 12695]


def test_the_command_takes_a_table_of_tissues(cli, tmp_path):
    values, affine = ball_labels(np.array([15, 20, 23]), np.eye(3))
    labels, out = save(tmp_path / "l.nii.gz", 10 * values, affine), tmp_path / "h.msh"
    (table := tmp_path / "t.csv").write_text("Label;Tissue\r\n10;Gray matter\r\n20;5\r\n")
    code, _, err = cli("mesh", labels, "--tissues", table, "--out", out)
    assert (code, "no tissue for label 30" in err, out.exists()) == (2, True, False)
    table.write_text(table.read_text() + "3.0e+01;air\n")
    code, text, _ = cli("mesh", labels, "--tissues", table, "--out", out, "--json")
    assert list(json.loads(text)["volume_errors"]) == ["grey_matter", "scalp"]
    assert np.linalg.norm(read_gmsh(out).nodes, axis=1).max() == pytest.approx(20 * MM, rel=0.03)
    assert "this exists" in cli("mesh", labels, "--out", out)[2]


@pytest.mark.parametrize(
    ("values", "side", "message"),
    [
        (np.random.default_rng(0).random((40, 40, 40)), 1, "no segmentation"),
        (np.arange(40**3, dtype="i4").reshape(40, 40, 40) % 200, 1, "199 labels"),
        (np.zeros((40, 40, 40), "u1"), 1, "0 labels"),
        (np.ones((40, 40, 40, 2), "u1"), 1, "one 3D volume"),
        (np.ones((40, 40, 40), "u1"), 0.001, "voxel size"),
    ],
)
def test_what_is_no_label_volume_is_refused(tmp_path, values, side, message):
    path = save(tmp_path / "l.nii", values, np.diag([side] * 3 + [1.0]))
    with pytest.raises(hpcfield.InputError, match=rf"l\.nii: .*{message}"):
        hpcfield.mesh(path, out=tmp_path / "h.msh")


def test_labels_serve_as_a_head_and_are_meshed_once(tmp_path):
    labels = save(tmp_path / "l.nii.gz", *ball_labels(RADII, np.eye(3)))
    (poses := tmp_path / "p.csv").write_text("x_mm,y_mm,z_mm,angle_deg\n0,0,36,0\n")
    hpcfield.mesh(labels, out=tmp_path / "h.msh")
    given = {"coil": "figure8", "poses": poses}
    direct = hpcfield.simulate(labels, out=tmp_path / "a.zarr", **given)
    before = finish_times(tmp_path)
    hpcfield.simulate(labels, out=tmp_path / "b.zarr", conductivities={"csf": 1}, **given)
    assert sum(task == "mesh-0" for _, task in before) == 1
    assert before.items() <= finish_times(tmp_path).items()
    from_file = hpcfield.simulate(tmp_path / "h.msh", out=tmp_path / "c.zarr", **given)
    assert relative_error(direct["E"].to_numpy(), from_file["E"].to_numpy()) < 1e-3
    assert hpcfield.verify(tmp_path).complete


def test_a_worker_makes_room_for_the_mesher_but_keeps_its_coil(small_files, monkeypatch):
    monkeypatch.setattr(CoilInput, "load", lambda _: object())
    clear_worker_caches()
    head, coil = HeadInput.of(small_files / "head.msh", {}), CoilInput.of("figure8")
    loaded, windings = resident_subject(head).anatomy.head, resident_coil(coil)
    clear_head_caches()
    assert resident_subject(head).anatomy.head is not loaded
    assert resident_coil(coil) is windings
    clear_worker_caches()
    assert resident_coil(coil) is not windings
    clear_worker_caches()
