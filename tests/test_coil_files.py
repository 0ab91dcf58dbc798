import base64
import csv
import json
import pickle

import nibabel
import numpy as np
import pytest
from analytic import dipole_figure8, in_ball, relative_error, sphere_field

import hpcfield
from hpcfield.anatomy.head import make_head
from hpcfield.arrays import MM
from hpcfield.coils.builtin import BUILTIN_COILS, circular
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import applied
from hpcfield.coils.reference_sphere import field_in_sphere
from hpcfield.formats.coils import read_channels, read_coil, read_flexible
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.store.variables import from_mm

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

POINTS = in_ball(300, 0.08) + np.array([0, 0, 0.095])
DISCS = Coil("discs", "dipoles", *dipole_figure8())
LOOP = circular(np.array([0.03]))


def sampled(coil, low):
    """A coil's potential on a 4 mm grid from z = low, and the affine in mm."""
    affine = np.diag([4.0, 4, 4, 1])
    affine[:3, 3] = -121, -81, low
    points = applied(affine, np.indices((61, 41, 30)).reshape(3, -1).T) * MM
    return coil.summed_potential(points).reshape(61, 41, 30, 3), affine


def tcd(path, elements, **more):
    document = {"coilElementList": elements, "stimulatorList": [{"maxdIdt": 1e8}, {"maxdIdt": 2e8}]}
    path.write_text(json.dumps(document | more))
    return str(path)


def mixed(path, **more):
    raw = base64.b64encode((LOOP.positions / MM).tobytes()).decode()
    dipoles = {
        "type": 1,
        "stimulator": 0,
        "points": (DISCS.positions / MM).tolist(),
        "values": DISCS.moments.tolist(),
    }
    wire = {
        "type": 2,
        "stimulator": 1,
        "points": raw,
        "values": (LOOP.moments / MM).tolist(),
        "deformations": [0, 1],
    }
    steps = [
        {"type": "x", "deformRange": 0},
        {"type": "rot2p", "deformRange": 1, "point1": [0, 0, 1], "point2": [0, 0, 5]},
    ]
    ranges = [{"initial": 0, "range": [0, 30]}, {"initial": 0, "range": [-90, 90]}]
    return tcd(path, [dipoles, wire], **{"deformList": steps, "deformRangeList": ranges} | more)


def test_every_coil_matches_the_reference(shared):
    with (shared / "reference/coil_potentials.csv").open() as stream:
        rows = list(csv.reader(stream))[1:]
    names = {row[0] for row in rows}
    assert len(names) == 7
    for name in names:
        table = np.array([row[1:] for row in rows if row[0] == name], float)
        found = read_coil(str(shared / "data/coils" / name)).potential(table[:, :3] * MM)
        assert np.abs(found - table[:, 3:]).max() < 1e-4 * np.abs(table[:, 3:]).max(), name


def test_one_coil_as_dipoles_and_as_a_grid_gives_one_field(shared, real_mesh, tmp_path):
    fields = [
        hpcfield.simulate(
            real_mesh("coarse"),
            coil=shared / f"data/coils/Magstim_70mm_Fig8.{end}",
            poses=shared / "reference/coarse/MagStim_D70.poses.csv",
            points=shared / "reference/coarse/points.csv",
            out=tmp_path / f"{end}.zarr",
        )["E"].to_numpy()
        for end in ("ccd", "nii.gz")
    ]
    assert max(map(relative_error, *fields)) < 0.01


@pytest.mark.parametrize(("name", "low"), [("figure8", 2), ("figure8", -41), ("double-cone", -41)])
def test_beyond_its_grid_a_sampled_coil_goes_on(tmp_path, name, low):
    exact = BUILTIN_COILS[name]()
    nibabel.save(nibabel.Nifti1Image(*sampled(exact, low)), tmp_path / "c.nii.gz")
    coil, beyond = read_coil(str(tmp_path / "c.nii.gz")), POINTS[POINTS[:, 2] > 0.125]
    assert relative_error(coil.potential(beyond), exact.potential(beyond)) < 0.02
    assert relative_error(coil.potential(POINTS), exact.potential(POINTS)) < 0.01


def test_a_grid_that_is_no_coil_is_refused(tmp_path):
    noise = np.random.default_rng(0).normal(size=(30, 30, 30, 3)).astype("f4")
    nibabel.save(nibabel.Nifti1Image(noise, np.diag([4, 4, 4, 1.0])), tmp_path / "c.nii")
    with pytest.raises(hpcfield.InputError, match="cannot be continued"):
        read_coil(str(tmp_path / "c.nii"))


def test_deformations_stimulators_and_assemblies(tmp_path):
    mixed(tmp_path / "m.tcd")
    values, affine = sampled(DISCS, 2)
    tcd(
        tmp_path / "g.tcd",
        [{"type": 3, "stimulator": 0, "data": values.tolist(), "affine": affine.tolist()}],
    )
    (tmp_path / "two.toml").write_text(
        '[[coils]]\nfile = "m.tcd"\ndeformations = [20, 90]\ncurrents = [0.5, -4]\n'
        '[[coils]]\nfile = "g.tcd"\nmatrix_mm = [[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, -5]]\n'
    )
    coil, turn = read_coil(str(tmp_path / "two.toml")), np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    # The loop moves 20 mm along x, and is then turned onto the y axis.
    exact = 0.5 * DISCS.potential(POINTS) - 4 * LOOP.potential(POINTS - np.array([0, 0.02, 0]))
    exact += DISCS.potential((POINTS + np.array([0, 0, 0.005])) @ turn) @ turn.T
    assert relative_error(coil.potential(POINTS), exact) < 0.005
    assert coil.max_didt == 2e8 / 4
    with pytest.raises(hpcfield.InputError, match=r"deformation 1 is 40\. Give 0 to 30"):
        read_flexible(str(tmp_path / "m.tcd")).shaped([40, 0])


def test_a_pickle_is_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    data = base64.b64encode(pickle.dumps(Trap())).decode()
    with pytest.raises(hpcfield.InputError, match="element 1: its grid is a Python pickle"):
        read_coil(
            tcd(tmp_path / "p.tcd", [{"type": 3, "stimulator": 0, "data": data, "affine": []}])
        )
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"coilModel": []}, "key 'coilModel' is unknown"),
        ({"deformList": []}, "element 2: it refers to entry 0"),
        ({"deformList": [{}]}, "deformList is incomplete"),
    ],
)
def test_a_bad_tcd_names_its_place(tmp_path, more, message):
    with pytest.raises(hpcfield.InputError, match=message):
        read_coil(mixed(tmp_path / "m.tcd", **more))


def test_a_wire_path_is_closed_and_has_its_analytic_field(tmp_path):
    (tmp_path / "w.csv").write_text("x_mm;y_mm;z_mm\n-2;-2;0\n2;-2;0\n2;2;0\n-2;2;0\n")
    dipole = Coil("", "dipoles", np.zeros((1, 3)), np.array([[0, 0, 16e-6]]))
    far = POINTS[POINTS[:, 2] > 0.06]
    assert (
        relative_error(
            read_coil(str(tmp_path / "w.csv")).summed_potential(far), dipole.potential(far)
        )
        < 0.005
    )


@pytest.mark.parametrize("name", ["m.tcd", "c.nii.gz"])
def test_every_method_takes_every_kind(small_files, small_basis, tmp_path, name):
    mixed(tmp_path / "m.tcd")
    nibabel.save(nibabel.Nifti1Image(*sampled(DISCS, 2)), tmp_path / "c.nii.gz")
    coil, region = tmp_path / name, {"target_mm": (-35, -15, 55), "roi_radius_mm": 12}
    found = hpcfield.optimize(
        small_basis, coil=coil, step_mm=10, out=tmp_path / "o", **region
    ).load()
    best = found.attrs["findings"]["best"]
    assert 0.9 * best["value"] < found["value"].max() < 1.002 * best["value"]
    given = {"coil": coil, "poses": tmp_path / "o/best.csv"}
    swept = hpcfield.sweep(small_basis, out=tmp_path / "s", **given)["E"][0].to_numpy()
    direct = hpcfield.simulate(
        small_files / "head.msh", points=small_files / "points.csv", out=tmp_path / "d", **given
    )
    exact = direct["E"][0].to_numpy()
    assert relative_error(swept, exact) < 0.02
    assert relative_error(hpcfield.Evaluator(small_basis, coil=coil)(best["matrix"]), exact) < 0.02
    assert relative_error(np.array(best["mean_E"]), exact[found["basis_point"]].mean(axis=0)) < 0.01


def test_the_reference_sphere_is_analytic(cli, tmp_path):
    centre, inside = np.array([0, 0, 0.085]), in_ball(100, 0.07)
    exact = sphere_field(DISCS.positions - centre, 1e6 * DISCS.moments, inside)
    assert relative_error(field_in_sphere(DISCS, centre, centre + inside), exact) < 0.005
    (tmp_path / "w.csv").write_text("x_mm,y_mm,z_mm\n0,0,-4\n5,0,-4\n0,5,-4\n")
    code, out, err = cli("coils", "figure8", "double-cone", tmp_path / "w.csv", "--json")
    flat, cone, _ = json.loads(out)["coils"]
    assert code == 0
    assert flat["half_depth_mm"] < cone["half_depth_mm"]
    assert err.count("Check its units") == 1


@pytest.mark.slow
def test_a_flexible_coil_fits_a_real_head_and_solves(shared, real_mesh, tmp_path):
    mesh, source = real_mesh("medium"), shared / "data/coils/Brainsway_H1.tcd"
    fit = hpcfield.fit_coil(mesh, coil=source, out=tmp_path / "h1.toml")
    scalp, pose = make_head(read_gmsh(mesh)).scalp, from_mm(fit.matrix_mm)
    assert 1 < np.abs(fit.deformations).max() <= 25
    assert 0.9 * MM < scalp.distance.least(read_coil(str(fit.coil)).casing, pose[None])[0] < 2 * MM
    assert fit.mean_distance_mm < 27  # the casing alone keeps its wires 10 mm away
    points = shared / "reference/medium/points.csv"
    given = {"coil": fit.coil, "poses": fit.poses, "points": points}
    fem, bem = (
        hpcfield.simulate(mesh, solver=s, out=tmp_path / s, **given)["E"].to_numpy()
        for s in ("fem", "bem")
    )
    assert relative_error(fem, bem) < 0.2  # the error of first-order elements on this mesh
    assert 0.3 < np.linalg.norm(bem, axis=2).max() < 5


def test_a_sampled_coil_reads_its_limit_as_a_ccd_file_does(tmp_path):
    image = nibabel.Nifti1Image(*sampled(DISCS, 2))
    image.header["descrip"] = "dIdtmax=1.5e2"
    nibabel.save(image, tmp_path / "c.nii")
    assert read_coil(tmp_path / "c.nii").max_didt == 150e6


@pytest.mark.parametrize(
    ("more", "key"), [({}, "coilElementList"), ({"coilCasing": "first"}, "coilCasing")]
)
def test_a_tcd_blames_the_key_that_is_wrong(tmp_path, more, key):
    (tmp_path / "c.tcd").write_text(json.dumps({"stimulatorList": []} | more))
    with pytest.raises(hpcfield.InputError, match=f"c.tcd: {key} is incomplete"):
        read_coil(tmp_path / "c.tcd")


@pytest.mark.parametrize("read", [read_coil, read_channels])
def test_a_bad_matrix_of_an_assembly_is_located_once(tmp_path, read):
    path = tmp_path / "a.toml"
    path.write_text(f'[[coils]]\nfile = "circular"\nmatrix_mm = {(2 * np.eye(4)).tolist()}')
    with pytest.raises(hpcfield.InputError, match="sheared or scaled") as refusal:
        read(path)
    assert str(refusal.value).count("a.toml, coil 1") == 1
