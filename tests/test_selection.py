"""Regions that select among a basis's points, for sweeps, evaluators and the server."""

import inspect
import json
import shutil

import numpy as np
import pytest
import xarray
from typer.main import get_command
from vertex_files import save_annot, save_label
from volumes import save, save_surface

import hpcfield
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.anatomy.spheres import sphere_through
from hpcfield.api import serving
from hpcfield.arrays import unit
from hpcfield.cli.main import app
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.standard_brain import FSAVERAGE_VERTICES, fsaverage

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

CAP_COSINE = 0.9  # the parcel "cap" is where a direction's z exceeds this
RADII_MM = {"lh": 77.0, "rh": 72.0}


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    """A basis on two nested "hemispheres", whose spheres are turned half round the x axis."""
    folder = tmp_path_factory.mktemp("ball")
    (folder / "m2m_ball/surfaces").mkdir(parents=True)
    write_gmsh(folder / "m2m_ball/ball.msh", layered_sphere(divisions=6))
    directions = unit(fsaverage("sphere")[0].vertices)[:2562]
    faces = sphere_through(directions).faces
    turned = directions * [1, -1, -1]
    for side, radius in RADII_MM.items():
        save_surface(folder / f"m2m_ball/surfaces/{side}.central.gii", radius * directions, faces)
        save_surface(folder / f"m2m_ball/surfaces/{side}.sphere.reg.gii", 100 * turned, faces)
    in_cap = -unit(fsaverage("sphere")[0].vertices)[:, 2] > CAP_COSINE
    save_annot(folder / "lh.a.annot", np.where(in_cap, 1, 2), ["unknown", "cap", "rest"])
    (folder / "poses.csv").write_text("x_mm,y_mm,z_mm,angle_deg\n0,0,95,0\n10,0,95,30\n")
    hpcfield.basis(folder / "m2m_ball", rank=8, out=folder / "basis.zarr")
    return folder, directions


def sweep(folder, out, **region):
    poses = folder / "poses.csv"
    return hpcfield.sweep(folder / "basis.zarr", coil="figure8", poses=poses, out=out, **region)


def test_an_atlas_label_selects_its_points_for_every_user_of_a_basis(ball, cli, tmp_path):
    folder, directions = ball
    atlas = folder / "lh.a.annot"
    flags = ["--coil", "figure8", "--poses", folder / "poses.csv", "--space", "fsaverage"]
    code, _, error = cli(
        "sweep", folder / "basis.zarr", *flags, "--mask", atlas, "--label", "cap",
        "--out", tmp_path / "cap",
    )  # fmt: skip
    assert code == 0, error
    part = xarray.open_zarr(tmp_path / "cap", consolidated=False)
    rows = part["basis_point"].to_numpy()
    assert set(np.flatnonzero(directions[:, 2] > CAP_COSINE + 0.01)) <= set(rows)
    assert set(rows) <= set(np.flatnonzero(directions[:, 2] > CAP_COSINE - 0.01))
    whole = sweep(folder, tmp_path / "whole")
    np.testing.assert_allclose(part["E"], whole["E"][:, rows], atol=1e-5)
    areas = xarray.open_zarr(folder / "basis.zarr", consolidated=False)["area_mm2"][rows]
    np.testing.assert_allclose(part["weight"], areas / areas.sum(), rtol=1e-4)
    evaluator = hpcfield.Evaluator(
        folder / "basis.zarr", coil="figure8", mask=atlas, labels="cap", space="fsaverage"
    )
    np.testing.assert_array_equal(evaluator.points_mm, part["point_mm"])

    code, _, error = cli(
        "sweep", folder / "basis.zarr", *flags, "--mask", atlas, "--label", "cap",
        "--label", "rest", "--difference", f"{atlas}:rest", "--out", tmp_path / "same",
    )  # fmt: skip
    assert code == 0, error
    same = xarray.open_zarr(tmp_path / "same", consolidated=False)
    np.testing.assert_array_equal(same["basis_point"], rows)


def test_the_further_shapes_of_a_command_get_the_spheres_of_fs_lr(ball, cli, tmp_path):
    folder, directions = ball
    vertices = unit(fsaverage("sphere")[0].vertices)[:2562]
    sphere = tmp_path / "lh.sphere.surf.gii"
    save_surface(sphere, 100 * vertices, sphere_through(vertices).faces)
    atlas = tmp_path / "lh.b.annot"
    save_annot(atlas, np.where(-vertices[:, 2] > CAP_COSINE, 1, 2), ["unknown", "cap", "rest"])
    code, _, error = cli(
        "sweep", folder / "basis.zarr", "--coil", "figure8", "--poses", folder / "poses.csv",
        "--space", "fs_lr", "--sphere", sphere, "--mask", atlas, "--label", "cap",
        "--label", "rest", "--difference", f"{atlas}:rest", "--out", tmp_path / "cap",
    )  # fmt: skip
    assert code == 0, error
    rows = xarray.open_zarr(tmp_path / "cap", consolidated=False)["basis_point"].to_numpy()
    margin = 0.03  # one edge of this coarse sphere
    assert set(np.flatnonzero(directions[:, 2] > CAP_COSINE + margin)) <= set(rows)
    assert directions[rows, 2].min() > CAP_COSINE - margin


def test_a_study_sweeps_an_atlas_label(ball, tmp_path):
    folder, _ = ball
    study = tmp_path / "study.toml"
    study.write_text(
        f"""
        cohort = {{ heads = "{folder}/m2m_*" }}
        coil = {{ file = "figure8" }}
        basis = {{ rank = 8 }}
        [sweep]
        poses = "{folder}/poses.csv"
        mask = "{folder}/lh.a.annot"
        space = "fsaverage"
        labels = ["cap"]
        """
    )
    shutil.copytree(folder / "basis.zarr", tmp_path / "results/ball/basis.zarr")
    assert hpcfield.run(study).complete
    found = xarray.open_zarr(tmp_path / "results/ball/sweep.zarr", consolidated=False)
    keys = {"mask": folder / "lh.a.annot", "labels": "cap", "space": "fsaverage"}
    wanted = sweep(folder, tmp_path / "alone", **keys)
    assert found.attrs["key"] == wanted.attrs["key"]
    np.testing.assert_array_equal(found["basis_point"], wanted["basis_point"])


def test_the_server_passes_its_region_on(ball, cli, monkeypatch):
    folder, directions = ball
    served = []
    monkeypatch.setattr(
        serving.FieldServer, "serve_forever", lambda self: served.append(self.evaluator.points_mm)
    )
    region = ["--mask", folder / "lh.a.annot", "--label", "cap", "--space", "fsaverage"]
    address = ["--host", "127.0.0.1", "--port", "0"]
    code, _, error = cli("serve", folder / "basis.zarr", "--coil", "figure8", *region, *address)
    assert code == 0, error
    assert len(served[0]) >= np.sum(directions[:, 2] > CAP_COSINE + 0.01)
    assert unit(served[0])[:, 2].min() > CAP_COSINE - 0.01


@pytest.mark.parametrize(("name", "value"), [("didt_a_per_us", np.nan), ("port", 70_000)])
def test_the_server_checks_its_options_before_it_reads_the_basis(tmp_path, name, value):
    with pytest.raises(hpcfield.InputError, match=f"{name} is {value}, but"):
        hpcfield.serve(tmp_path / "missing.zarr", coil="figure8", **{name: value})


def test_a_sweep_says_how_far_its_centre_was_snapped(ball, cli, tmp_path):
    folder, _ = ball
    command = ["sweep", folder / "basis.zarr", "--coil", "figure8", "--poses", folder / "poses.csv"]
    command += ["--target=0,0,87", "--snap", "cortex", "--out", tmp_path / "snapped"]
    assert "centre by 10.0 mm" in cli(*command)[1]
    assert json.loads(cli(*command, "--json")[1])["snap_moved_mm"] == pytest.approx(10, abs=0.01)
    part = {"centre_mm": (0, 0, 83), "snap": "cortex", "radius_mm": 10}
    keys = {"mask": folder / "lh.a.annot", "labels": "cap", "space": "fsaverage"}
    limited = sweep(folder, tmp_path / "part", **keys, intersection=[part | {"space": "subject"}])
    assert limited.attrs["snap_moved_mm"] == pytest.approx(6, abs=0.01)


def test_a_volume_needs_no_head_and_counts_in_the_key(small_files, tmp_path):
    shutil.copy(small_files / "head.msh", tmp_path)
    shutil.copy(small_files / "poses.csv", tmp_path)
    listed = small_files / "points.csv"
    basis = hpcfield.basis(
        tmp_path / "head.msh", points=listed, rank=4, out=tmp_path / "basis.zarr"
    )
    points = basis["point_mm"].to_numpy()
    (tmp_path / "head.msh").unlink()
    affine = np.diag([100.0, 300, 300, 1])
    affine[0, 3] = -50
    keys = []
    for left, right in ((1, 2), (2, 1)):
        mask = save(
            tmp_path / "sides.nii", np.array([left, right], np.uint8)[:, None, None], affine
        )
        part = sweep(tmp_path, tmp_path / str(left), mask=mask, labels=[1], points=points[::-7])
        wanted = [point for point in points[::-7] if (point[0] < 0) == (left == 1)]
        np.testing.assert_array_equal(part["point_mm"], wanted)
        assert float(part["weight"].sum()) == pytest.approx(1)
        keys.append(json.dumps(part.attrs["inputs"]["region"]))
    assert keys[0] != keys[1]


def test_a_plain_sphere_is_keyed_by_its_centre_and_radius_alone(ball, tmp_path):
    found = sweep(ball[0], tmp_path / "plain", target_mm=(0, 0, 75), roi_radius_mm=300).attrs
    assert found["parameters"] == {
        "cap": None, "points": None, "centre_mm": [0, 0, 75], "radius_mm": 300
    }  # fmt: skip
    assert set(found["inputs"]) == {"basis", "coil", "poses"}


def test_a_small_label_of_a_finer_mesh_reaches_the_user_as_a_warning(ball, tmp_path):
    label = save_label(tmp_path / "lh.a.label", [0, FSAVERAGE_VERTICES + 5])
    found = sweep(ball[0], tmp_path / "small", mask=label, space="fsaverage")
    assert any("its outline is coarse" in text for text in found.attrs["warnings"])


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({"labels": ["cap"]}, "either a centre or a mask"),
        ({"space": "mni"}, "either a centre or a mask"),
        ({"target_mm": (0, 0, 75), "registration": "deformable"}, "Give mni"),
        ({"target_mm": (0, 0, 75), "snap": "cortex", "points": [[0, 0, -72]]}, "none of these"),
    ],
)
def test_a_selection_that_makes_no_sense_is_refused(ball, tmp_path, region, message):
    with pytest.raises(hpcfield.InputError, match=message):
        sweep(ball[0], tmp_path / "out", **region)
    assert not (tmp_path / "out").exists()


def test_every_function_and_command_names_a_region_alike():
    def arguments(function):
        return {each.name: each.default for each in inspect.signature(function).parameters.values()}

    names = list(arguments(hpcfield.optimize))
    of_region = names[names.index("target_mm") : names.index("objective")]
    wanted = {name: arguments(hpcfield.optimize)[name] for name in of_region}
    for function in (hpcfield.sweep, hpcfield.serve, hpcfield.Evaluator):
        assert wanted.items() <= arguments(function).items()
    commands = get_command(app).commands
    flags = [
        [each.opts for each in commands[name].params if each.rich_help_panel == "Region"]
        for name in ("optimize", "sweep", "serve")
    ]
    assert flags[0] == flags[1] == flags[2]
    assert len(flags[0]) == len(of_region)
