"""MNI space, scalp coordinates and diffusion tensors."""

import numpy as np
import pytest
from analytic import relative_error
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from trimesh.creation import icosphere
from volumes import centred, save, save_cap, save_warp

import hpcfield
from hpcfield.anatomy.anisotropy import with_tensors
from hpcfield.anatomy.coordinates import LANDMARKS, ScalpSystem, estimated_landmarks, on_sphere
from hpcfield.anatomy.electrodes import ten_ten
from hpcfield.anatomy.head import Mesh, make_head
from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.anatomy.regions import Mask
from hpcfield.anatomy.registration import fit_template, overlap
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM
from hpcfield.coils.poses import applied
from hpcfield.formats.caps import read_cap
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.images import read_warp
from hpcfield.formats.poses import read_poses
from hpcfield.formats.standard_brain import mni_template

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

LEVEL = np.array([[0, 1.0, 0], [0, -1, 0], [-1, 0, 0], [1, 0, 0]])
TARGETS = np.array([[-37, -21, 58], [-38, 44, 26], [30, -80, 20]]) * MM


def motion(rotvec, shift_mm, scales=1):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(rotvec).as_matrix() * scales
    matrix[:3, 3] = np.array(shift_mm) * MM
    return matrix


def test_the_fit_recovers_a_known_affine_of_the_template():
    template, known = mni_template(), motion([0.25, -0.1, 0.2], [20, -30, 9], [0.88, 0.97, 0.92])
    brain, white = template.values.transpose(3, 0, 1, 2) > 0.5
    head = make_head(mesh_labels(Volume(2 * brain - white, known @ template.affine), 4 * MM))
    found = fit_template(head, template)
    assert np.abs(found(TARGETS) - applied(known, TARGETS)).max() < 2 * MM


def test_a_real_head_is_fitted_however_it_lies(real_mesh):
    mesh, template = read_gmsh(real_mesh("coarse")), mni_template()
    head = make_head(mesh)
    upright = fit_template(head, template)
    assert overlap(head, template, upright) > 0.85
    assert np.abs(head.scalp.distance(estimated_landmarks(upright))).max() < 20 * MM
    for moved in (motion([0.4, 0.2, -0.3], [30, 10, -50]), motion([1.5, 0.3, 2.0], [0, 100, 0])):
        found = fit_template(
            make_head(Mesh(applied(moved, mesh.nodes), mesh.tets, mesh.tags)), template
        )
        assert np.abs(found(TARGETS) - applied(moved, upright(TARGETS))).max() < 1.5 * MM


def bent(points_mm):
    return 0.9 * points_mm + [2, 8, 3] + 4 * np.sin(points_mm[..., ::-1] / 40)


def test_a_warp_carries_points_and_masks_and_knows_its_limits(tmp_path):
    mni = read_warp(save_warp(tmp_path / "w.nii.gz", bent))
    np.testing.assert_allclose(mni(TARGETS) / MM, bent(TARGETS / MM), atol=0.02)
    assert np.isnan(mni(np.array([[85, 100, 85], [0, 0, 300]]) * MM)).all()
    affine, voxels = centred((60, 60, 70), 2 * np.eye(3))
    inside = np.linalg.norm(voxels - TARGETS[0] / MM, axis=-1) < 8
    mask = mni.carried(Mask(inside.astype("f4"), np.diag([MM] * 3 + [1]) @ affine))
    probes = TARGETS[0] / MM + np.outer([0, 6, 10, 40], [0.6, 0.8, 0])
    assert mask.weights(bent(probes) * MM).tolist() == [1, 1, 0, 0]
    with pytest.raises(hpcfield.InputError, match="not displacements"):
        read_warp(save_warp(tmp_path / "d.nii.gz", lambda points: bent(points) - points))


def test_an_mni_target_is_the_subjects_target_that_it_maps_to(small_files, tmp_path):
    search = {"coil": "figure8", "roi_radius_mm": 10, "step_mm": 10, "step_deg": 30}
    head, warp = small_files / "head.msh", save_warp(tmp_path / "w.nii.gz", bent)
    found = [
        hpcfield.optimize(head, out=tmp_path / name, **search, **where)
        for name, where in {
            "mni": {"target_mm": (-38, -22, 56), "space": "mni", "warp": warp},
            "own": {"target_mm": bent(np.array([-38.0, -22, 56])).tolist()},
        }.items()
    ]
    assert relative_error(found[0]["value"].to_numpy(), found[1]["value"].to_numpy()) < 0.01
    with pytest.raises(hpcfield.InputError, match="does not cover"):
        hpcfield.optimize(
            head, target_mm=(0, 0, 200), space="mni", warp=warp, out=tmp_path / "x", **search
        )
    fitted = hpcfield.optimize(
        head, target_mm=(-38, -22, 56), space="mni", out=tmp_path / "a", **search
    )
    assert any("approximate" in note for note in fitted.attrs["warnings"])


def test_coordinates_on_a_turned_sphere_are_its_angles():
    ball, turn = icosphere(5), motion([0.5, -0.3, 1.1], [10, 20, -30])
    scalp = Scalp(applied(turn, 90 * MM * np.array(ball.vertices)), np.array(ball.faces))
    system = ScalpSystem(scalp, applied(turn, 90 * MM * LEVEL))
    brain = applied(turn, np.array([0, 0, 0.04]))
    system.check(brain)
    given = np.random.default_rng(0).uniform([-0.1, 0.1], [1.1, 0.9], (200, 2))
    sites = system.sites(given)
    assert np.abs(sites - applied(turn, 90 * MM * on_sphere(given))).max() < 0.3 * MM
    np.testing.assert_allclose(system.coordinates(sites), given, atol=2e-3)
    named = ten_ten(system)
    for name, place in {
        "cz": (0.5, 0.5),
        "c3": (0.5, 0.3),
        "t4": (0.5, 0.9),
        "pz": (0.7, 0.5),
    }.items():
        np.testing.assert_allclose(system.coordinates(named[name][None])[0], place, atol=4e-3)
    top = turn[None, :3, 2]
    coil = scalp.place(named["cz"][None], system.midline_angles(top), np.zeros(1))[0]
    assert coil[:3, 1] @ turn[:3, 1] > 0.9999  # the handle points away from the nasion
    with pytest.raises(hpcfield.InputError, match="swapped"):
        ScalpSystem(scalp, system.landmarks[[0, 1, 3, 2]]).check(brain)


def test_ten_ten_sites_agree_with_a_published_cap(shared):
    cap = read_cap(shared / "data/caps/EEG10-10_UI_Jurak_2007.csv")
    points = np.array(list(cap.values()))
    points = np.vstack([points, points[points[:, 2] < -25 * MM] - [0, 0, 60 * MM]])
    hull = ConvexHull(points)
    a, b, c = points[hull.simplices].transpose(1, 0, 2)
    outwards = np.sum(np.cross(b - a, c - a) * hull.equations[:, :3], axis=1, keepdims=True) > 0
    scalp = Scalp(points, np.where(outwards, hull.simplices, hull.simplices[:, ::-1]))
    found = ten_ten(ScalpSystem(scalp, np.array([cap[name.lower()] for name in LANDMARKS])))
    apart = np.array([np.linalg.norm(found[name] - at) for name, at in cap.items()])
    assert apart.mean() < 4 * MM
    assert apart.max() < 12 * MM


def test_poses_take_names_and_proportions_with_angles_from_the_midline(tmp_path):
    turn = Rotation.from_rotvec([0, 0, 0.4]).as_matrix()
    cap = save_cap(tmp_path / "cap.csv", 92 * LEVEL @ turn.T)
    (poses := tmp_path / "p.csv").write_text(
        "electrode,nasion_inion,left_right,midline_deg\nC3,,,0\n,0.5,0.3,0\nCz,,,90\n"
    )
    hpcfield.convert_poses(poses, head="sphere", cap=cap, out=tmp_path / "m.csv")
    named, measured, top = read_poses(tmp_path / "m.csv").values
    np.testing.assert_allclose(named, measured, atol=0.01)
    np.testing.assert_allclose(
        named[:3, 3], turn @ on_sphere(np.array([0.5, 0.3])) * 96 * MM, atol=5e-4
    )
    np.testing.assert_allclose([named[:3, 1], top[:3, 1]], [turn[:, 1], -turn[:, 0]], atol=0.01)
    poses.write_text("nasion_inion,left_right,midline_deg\n50,30,0\n")
    with pytest.raises(hpcfield.InputError, match=r"line 2.*per cent"):
        hpcfield.convert_poses(poses, head="sphere", cap=cap, out=tmp_path / "n.csv")


def tensor_file(path, axes_mm):
    """One field of tensors in the world, stored on these voxel axes as FSL would."""
    affine, points = centred((44, 44, 44), axes_mm)
    along = np.stack([points[..., 1] + 30, 40 - points[..., 0], points[..., 2] + 50], -1) / 100
    world = 1e-3 * (0.4 * np.eye(3) + along[..., None] * along[..., None, :])
    frame = axes_mm / np.linalg.norm(axes_mm, axis=0)
    frame = frame * [-1 if np.linalg.det(frame) > 0 else 1, 1, 1]
    return save(path, (frame.T @ world @ frame)[..., *np.triu_indices(3)].astype("f4"), affine)


def test_tensors_in_any_voxel_order_give_the_same_field(small_files, tmp_path):
    orders = {
        "ras": np.diag([5.0, 5, 5]),
        "las": np.diag([-5.0, 5, 5]),
        "lia": 5.0 * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]]),
        "none": None,
    }
    fields = [
        hpcfield.simulate(
            small_files / "head.msh", coil="figure8", poses=small_files / "poses.csv",
            points=small_files / "points.csv", out=tmp_path / name,
            anisotropy=None if axes is None else "vn",
            tensor=None if axes is None else tensor_file(tmp_path / f"{name}.nii", axes),
        )["E"].to_numpy()
        for name, axes in orders.items()
    ]  # fmt: skip
    assert max(relative_error(other, fields[0]) for other in fields[1:3]) < 1e-4
    assert relative_error(fields[3], fields[0]) > 0.02


@pytest.mark.parametrize(
    ("mapping", "given", "white"),
    [
        ("vn", [1, 2, 4], 0.126 * np.array([0.5, 1, 2])),
        ("vn", [1, 1, 27], 0.126 * np.array([(1 / 6) ** (1 / 3)] * 2 + [2])),
        ("dir", [1, 2, 4], 0.2005 * np.array([0.5, 1, 2])),
        ("dir", [-1, 10, 10], 0.2005 * np.array([1, 10, 10]) / 100 ** (1 / 3)),
        ("mc", [1, 2, 4], 0.2005),
    ],
)
def test_the_mappings_by_hand(small_head, mapping, given, white):
    """With one tensor everywhere, `dir` gives both tissues the mean of their conductivities."""
    values = np.zeros((3, 3, 3, 6), "f4")
    values[..., [0, 3, 5]] = 1e-4 * np.array(given)
    affine = np.diag([MM] * 3 + [1]) @ centred((3, 3, 3), 200 * np.eye(3))[0]
    found = with_tensors(small_head, Volume(values, affine), mapping).conductivity
    for tag, wanted in ((1, white), (3, 1.654)):
        own = found[small_head.tags == tag][0]
        np.testing.assert_allclose(own, np.eye(3) * wanted if own.ndim else wanted, 1e-5, 1e-8)


def test_unfit_tensors_are_refused(small_files, tmp_path):
    def simulate(**more):
        poses = small_files / "poses.csv"
        hpcfield.simulate(
            small_files / "head.msh", coil="figure8", poses=poses, out=tmp_path / "o", **more
        )

    with pytest.raises(hpcfield.InputError, match="needs diffusion tensors"):
        simulate(anisotropy="vn")
    with pytest.raises(hpcfield.InputError, match=r"small\.nii.*registered"):
        simulate(anisotropy="vn", tensor=tensor_file(tmp_path / "small.nii", np.eye(3)))
    mrtrix = save(tmp_path / "m.nii", np.tile([1, 1, 1, 0, 0, -0.1], (9, 9, 9, 1)), np.eye(4))
    with pytest.raises(hpcfield.InputError, match="as FSL does"):
        simulate(anisotropy="vn", tensor=mrtrix)
