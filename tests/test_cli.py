import json
import warnings

import numpy as np
import pytest
import xarray

import hpcfield
from hpcfield.formats.pose_table import MATRIX


@pytest.fixture
def simulate(cli, small_files, tmp_path):
    def run(*more, **changed):
        flags = {
            "coil": "figure8",
            "poses": small_files / "poses.csv",
            "points": small_files / "points.csv",
            "out": tmp_path / "out.zarr",
        } | changed
        given = [f"--{name}={value}" for name, value in flags.items()]
        return cli("simulate", small_files / "head.msh", *given, *more)

    return run


def test_json_is_alone_on_standard_output_and_the_store_opens_plainly(simulate, tmp_path):
    (tmp_path / "p.csv").write_text("x_mm,y_mm,z_mm\n0,0,60\n0,0,160\n")
    code, out, err = simulate("--json", points=tmp_path / "p.csv")
    assert (code, json.loads(out)["poses"]) == (0, 40)
    assert "Warning" in err
    assert "1 of 2 points are outside the head" in err
    with warnings.catch_warnings(action="error"):
        data = xarray.open_zarr(tmp_path / "out.zarr").load()
    assert data["E"].dims == ("pose", "point", "xyz")
    assert np.isfinite(data["E"][:, 0]).all()
    assert np.isnan(data["E"][:, 1]).all()
    assert data.attrs["format_version"] == 1


def test_conductivities_change_the_field_unless_all_scale_alike(simulate, tmp_path):
    doubled = ["1=0.252", "grey_matter=0.55", "csf=3.308", "4=0.02", "5=0.93"]
    fields = []
    for index, pairs in enumerate([[], doubled, doubled[2:3]]):
        simulate(*(f"--conductivity={pair}" for pair in pairs), out=tmp_path / str(index))
        fields.append(xarray.open_zarr(tmp_path / str(index))["E"].to_numpy())
    np.testing.assert_allclose(fields[1], fields[0], atol=1e-4)
    assert np.abs(fields[2] - fields[0]).max() > 0.05


def test_windings_inside_the_head_name_their_row(simulate, tmp_path):
    rows = "ok,1,0,0,0,0,-1,0,0,0,0,-1,100\ndeep,1,0,0,0,0,-1,0,0,0,0,-1,70\n"
    (tmp_path / "p.csv").write_text(f"name,{','.join(MATRIX)}\n{rows}")
    code, _, err = simulate(poses=tmp_path / "p.csv")
    assert code == 2
    assert "p.csv, line 3 ('deep'): the windings of figure8 reach" in err
    assert "Traceback" not in err
    assert [path.name for path in tmp_path.iterdir()] == ["p.csv"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--solver=pardiso", "no solver 'pardiso'"),
        ("--coil=missing.ccd", "missing.ccd: there is no such file"),
        ("--conductivity=csf", "as in csf=1.79"),
        ("--workers=0", "workers is 0"),
        ("--out=/dev/null/x", "not a folder"),
    ],
)
def test_bad_arguments_exit_with_2(simulate, flag, message):
    code, out, err = simulate(flag)
    assert (code, out) == (2, "")
    assert message in err


def test_other_data_is_never_replaced(simulate, small_basis, tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    for out, message in [(tmp_path, "is not a store"), (small_basis, "is of the kind basis")]:
        code, _, err = simulate(out=out)
        assert code == 2
        assert message in err
    assert (tmp_path / "thesis.tex").read_text() == "precious"
    assert hpcfield.verify(small_basis).complete


def test_the_normal_current_is_continuous_across_a_named_surface(simulate, tmp_path):
    results, poses = {}, tmp_path / "p.csv"
    poses.write_text("x_mm,y_mm,z_mm,angle_deg\n-40,-20,70,-45\n")
    for name in ("inside:white_matter+2", "outside:1+2", "between:1,1+2"):
        out = tmp_path / name[:3]
        assert simulate("--solver=bem", points=name, poses=poses, out=out)[0] == 0
        results[name[:3]] = xarray.open_zarr(out).load()
    across = (results["out"]["point_mm"] - results["ins"]["point_mm"]).to_numpy() / 0.002
    grey, csf = (
        np.sum(results[side]["E"][0].to_numpy() * across, axis=1) for side in ("ins", "out")
    )
    assert np.linalg.norm(0.275 * grey - 1.654 * csf) < 0.3 * np.linalg.norm(0.275 * grey)
    depth = [np.linalg.norm(results[side]["point_mm"], axis=1).mean() for side in ("ins", "bet")]
    assert 1 < depth[0] - depth[1] < 2.5  # the phantom's cortex is 3.5 mm thick
    assert "name one surface" in simulate(points="between:2")[2]


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("--target -35 -15 55 --out a.zarr", "as in --target=-35,-15,55."),
        ("--target=-0.035,-0.015,0.055 --out a.zarr", "Give it in mm"),
        ("--out a.zarr", "--target or --mask"),
        ("--target=-35,-15,55 --out a.nii.gz", "`hpcfield export` makes files"),
    ],
)
def test_a_newcomers_mistake_is_told_its_fix(
    cli, small_files, tmp_path, monkeypatch, words, remedy
):
    monkeypatch.chdir(tmp_path)
    code, _, err = cli("optimize", small_files / "head.msh", "--coil=figure8", *words.split())
    assert (code, list(tmp_path.iterdir())) == (2, [])
    assert remedy in err


def test_a_mistyped_path_names_its_neighbour(cli, small_files):
    code, _, error = cli("poses", small_files / "Pose.csv", "--out", small_files / "never.csv")
    assert code == 2
    assert "its folder has 'poses.csv'" in error
