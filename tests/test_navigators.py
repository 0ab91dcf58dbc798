import json

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import hpcfield
from hpcfield.formats.poses import read_poses, write_poses
from hpcfield.store.variables import from_mm, in_mm


def random_poses(seed, count=3):
    matrices = np.tile(np.eye(4), (count, 1, 1))
    matrices[:, :3, :3] = Rotation.random(count, rng=seed).as_matrix()
    matrices[:, :3, 3] = np.random.default_rng(seed).uniform(0.01, 0.1, (count, 3))
    return matrices


def test_every_navigator_file_matches_the_reference(shared):
    reference = json.loads((shared / "reference/navigator_poses.json").read_text())
    assert len(reference) == 9
    for name, expected in reference.items():
        path = shared / "data/navigators" / name
        if expected in ("refused", []):
            with pytest.raises(
                hpcfield.InputError, match="system is World" if expected else "no tracked"
            ):
                read_poses(path)
            continue
        table = read_poses(path)
        tracked = table.values[~np.isnan(table.values[:, 0, 0])]
        np.testing.assert_allclose(
            in_mm(tracked), [pose["matrix"] for pose in expected], atol=2e-3, err_msg=name
        )
        assert table.names[0] == (expected[0]["name"] or "pose1")
        assert table.didt[0] == (62e6 if "Trigger" in name else 1e6)


@given(st.integers(0, 2**32), st.sampled_from([".csv", ".xml", ".txt", ".mrk"]))
def test_written_poses_read_back_unchanged(tmp_path_factory, seed, suffix):
    path, matrices = tmp_path_factory.getbasetemp() / f"poses{suffix}", random_poses(seed)
    names = ["007", "é <b> & \"c\", 'd'", "-45"]
    if suffix != ".mrk":
        matrices[1] = np.nan
    write_poses(path, names, matrices, np.full(3, 1e6))
    table = read_poses(path)
    assert table.names == names
    np.testing.assert_allclose(table.values, matrices, atol=1e-8)


def test_an_untracked_pulse_keeps_its_row(small_head, small_files, small_basis, tmp_path):
    matrices = small_head.scalp.place(
        np.array([[0, 0, 0.09]] * 3), np.zeros(3), np.array([4, 4, 35]) / 1000
    )
    matrices[1] = np.nan
    write_poses(tmp_path / "m.xml", ["a", "b", "c"], matrices, np.full(3, 1e6))
    given = {"coil": "figure8", "poses": tmp_path / "m.xml"}
    with pytest.warns(hpcfield.ResultWarning):
        direct = hpcfield.simulate(
            small_files / "head.msh", points=small_files / "points.csv", out=tmp_path / "d", **given
        )
        swept = hpcfield.sweep(small_basis, out=tmp_path / "s", **given)
    for result in (direct, swept):
        assert result["tracked"].to_numpy().tolist() == [True, False, True]
        assert np.isnan(result["E"]).any(("point", "xyz")).to_numpy().tolist() == [
            False,
            True,
            False,
        ]
        assert "marker 2 ('b'): this pose was not tracked" in result.attrs["warnings"][0]
        assert "in this head's frame" in result.attrs["warnings"][1]


def test_the_command_converts_and_overwrites_nothing(cli, small_files, tmp_path):
    source, out = small_files / "poses.csv", tmp_path / "p.mrk"
    assert "Name the head" in cli("poses", source, "--out", out)[2]
    for name, shift in (("t1", 0), ("other", 5)):
        image = nibabel.Nifti1Image(np.zeros((2, 2, 2), "u1"), None)
        image.set_qform(from_mm(np.eye(4)) + shift * np.eye(4, k=3))
        nibabel.save(image, tmp_path / f"{name}.nii")
    code, _, err = cli(
        "poses",
        source,
        "--out",
        out,
        "--head",
        small_files / "head.msh",
        "--image",
        tmp_path / "t1.nii",
    )
    assert (code, "holds no dI/dt" in err) == (0, True)
    assert "this exists" in cli("poses", source, "--out", out)[2]
    assert (
        "Navigate on that T1"
        in cli("poses", out, "--out", tmp_path / "p.csv", "--image", tmp_path / "other.nii")[2]
    )
    assert cli("poses", out, "--out", tmp_path / "p.csv", "--image", tmp_path / "t1.nii")[0] == 0
    assert len(read_poses(tmp_path / "p.csv").names) == 40


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        (".xml", ' coordinateSpace="RAS"', "", "not RAS or LPS"),
        (".xml", "</InstrumentMarkerList>", "", "not plain, whole XML"),
        (".xml", "?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', "not plain"),
        (".xml", "data12=", "other=", r"marker 1 \('a'\): its matrix lacks"),
        (".txt", "NIfTI:Aligned", "NIfTI:Scanner", "NIfTI:Scanner, which need not be"),
        (".txt", "m1n1", "x", "lacks m1n1"),
        (".mrk", '"mm"', '"m"', "PositionalUnit is 'm'"),
        (".mrk", "CoilPose", "Pose", "not a whole marker file"),
    ],
)
def test_unclear_files_are_refused(tmp_path, suffix, old, new, message):
    path = tmp_path / f"p{suffix}"
    write_poses(path, ["a"], random_poses(0, 1), np.full(1, 1e6))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(hpcfield.InputError, match=message):
        read_poses(path)


def test_untracked_poses_are_counted_with_the_first(tmp_path):
    matrices = np.tile(np.eye(4), (3, 1, 1))
    matrices[1] = np.nan
    write_poses(tmp_path / "m.xml", ["a", "b", "c"], matrices, np.full(3, 1e6))
    assert "was not tracked (1 of 3 in all)" in read_poses(tmp_path / "m.xml").notes[0]
