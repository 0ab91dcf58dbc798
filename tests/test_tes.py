"""Currents through electrodes, their images, and lead fields."""

import nibabel
import numpy as np
import pytest
import spheres
from analytic import relative_error
from volumes import centred, save, save_cap

import hpcfield
from hpcfield.anatomy.volumes import voxel_centres
from hpcfield.kernels.biot_savart import wire_field_z

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

MONTAGE = """
[[electrodes]]
name = "top"
site = "Cz"
size_mm = [30, 70]
lead = "lead.csv"

[[electrodes]]
name = "side"
site = "T8"
diameter_mm = 40

[[electrodes]]
name = "low"
position_mm = [-60, 0, -70]
diameter_mm = 40

[[montages]]
name = "a"
currents_ma = { top = 1, low = -1 }

[[montages]]
name = "b"
currents_ma = { side = 2, low = -2 }

[[montages]]
name = "sum"
currents_ma = { top = 1, side = 2, low = -3 }
"""


@pytest.fixture(scope="module")
def sphere(tmp_path_factory):
    return spheres.sphere_files(tmp_path_factory.mktemp("sphere"), 22)


def test_pads_and_lead_fields_match_the_layered_sphere(sphere):
    assert max(spheres.pad_errors(sphere)) < 0.03
    assert spheres.eeg_error(sphere, solver_options={"recovery": True}) < 0.02
    assert spheres.meg_error(sphere, solver_options={"recovery": True}) < 0.01


@pytest.fixture
def tes(tmp_path):
    cap = save_cap(
        tmp_path / "cap.csv", 92 * np.array([[0, 1, 0], [0, -1, 0], [-1, 0, 0], [1, 0, 0]])
    )
    (tmp_path / "lead.csv").write_text("x_mm,y_mm,z_mm\n0,300,150\n0,0,150\n")

    def run(text=MONTAGE, out="tes.zarr", **more):
        (tmp_path / "m.toml").write_text(text)
        return hpcfield.tes(
            "sphere", montage=tmp_path / "m.toml", cap=cap, out=tmp_path / out, **more
        )

    return run


def test_montages_add_and_their_images_carry_the_current(tes, tmp_path):
    data = tes(voxel_mm=3).load()
    for name in ("V", "E", "J", "Bz", "electrode_v"):
        a, b, both = data[name].to_numpy()
        assert relative_error(a + b, both) < 1e-3, name
    np.testing.assert_allclose(data["J"], 0.275 * data["E"], rtol=1e-5)
    volts = data["electrode_v"].to_numpy()
    assert 2 * (volts[0, 1] - volts[0, 2]) == pytest.approx(volts[1, 0] - volts[1, 2], rel=1e-3)

    image = nibabel.load(tmp_path / "tes.zarr/a_J.nii.gz")
    density, points = image.get_fdata(), 1e-3 * voxel_centres(image.shape[:3], image.affine)
    heights = points[:, 2].reshape(image.shape[:3])[0, 0]
    through = density[..., 2].sum(axis=(0, 1))[(heights > -0.04) & (heights < -0.005)] * 3e-3**2
    np.testing.assert_allclose(through, -1e-3, rtol=0.04)

    field, leads = (data[name][0].to_numpy().ravel() for name in ("Bz", "Bz_leads"))
    chosen = np.random.default_rng(0).choice(len(points), 40)
    apart = points[chosen, None] - points
    turned = np.cross(density.reshape(-1, 3), apart)[..., 2]
    direct = 1e-7 * 3e-3**3 * np.sum(turned / np.linalg.norm(apart, axis=2).clip(1e-9) ** 3, axis=1)
    assert relative_error((field - leads)[chosen], direct) < 0.04
    path = np.array([[0, 0.3, 0.15], [0, 0, 0.15], [0, 0, 0.092]])
    assert relative_error(leads, 1e-3 * wire_field_z(path, points)) < 0.01
    np.testing.assert_array_equal(
        nibabel.load(tmp_path / "tes.zarr/a_Bz.nii.gz").get_fdata(), data["Bz"][0]
    )

    slab, shape = centred((31, 31, 1), np.diag([-3.0, 3, 3]))[0], (31, 31, 1)
    like = tes(out="slab.zarr", like=save(tmp_path / "s.nii", np.zeros(shape), slab))["Bz"][0]
    rows = np.rint(np.linalg.inv(image.affine) @ slab @ [15, 15, 0, 1]).astype(int)
    same = data["Bz"][0, rows[0] - 15 : rows[0] + 16, rows[1] - 15 : rows[1] + 16, rows[2]]
    assert relative_error(like.to_numpy()[::-1, :, 0], same.to_numpy()) < 1e-3


def test_a_rectangular_pad_has_its_size_and_turns(tes):
    from hpcfield.model.heads import HeadInput

    nodes = HeadInput.of("sphere", {}).load().nodes * 1e3
    for angle, wanted in ((0, [30, 68]), (90, [68, 30])):
        data = tes(MONTAGE.replace("lead =", f"angle_deg = {angle}\nlead ="), out=str(angle))
        pad = nodes[data["pad_node"][: int(data["pad_nodes"][0])]]
        np.testing.assert_allclose(np.ptp(pad, axis=0)[:2], wanted, atol=10)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("low = -1 }", "low = -0.9 }", r"m\.toml.*'a' sum to 0.1 mA"),
        ("side = 2, low = -2", "sid = 2, low = -2", r"Did you mean 'side'\?"),
        ('"T8"', '"FCz"', "'side' overlaps the electrode 'top'"),
        ('"T8"', '"T88"', "no electrode 'T88'"),
        ("[-60, 0, -70]", "[-0.06, 0, -0.07]", "mm from the scalp"),
        ("size_mm = [30, 70]", "", "diameter_mm or a size_mm"),
        ('name = "b"', 'name = "../b"', "cannot name a file"),
        ('site = "Cz"', 'site = "Oz"', r"lead\.csv: .*from the stimulator to the pad"),
    ],
)
def test_bad_montages_are_refused(tes, tmp_path, old, new, message):
    with pytest.raises(hpcfield.InputError, match=message):
        tes(MONTAGE.replace(old, new))
    assert not (tmp_path / "tes.zarr").exists()


def test_eeg_defaults_to_the_ten_ten_system_and_meg_takes_any_solver(cli, tmp_path):
    folder = spheres.sphere_files(tmp_path, 7)
    assert spheres.meg_error(folder, solver="bem") < 0.02
    cap = save_cap(
        tmp_path / "c.csv", 92 * np.array([[0, 1, 0], [0, -1, 0], [-1, 0, 0], [1, 0, 0]])
    )
    given = (
        folder / "sphere.msh",
        "--cap",
        cap,
        "--points",
        folder / "points.csv",
        "--out",
        tmp_path / "e",
    )
    assert "89 sensors" in cli("leadfield", *given)[1]
    assert "takes no electrodes" in cli("leadfield", *given, "--solver=bem")[2]
