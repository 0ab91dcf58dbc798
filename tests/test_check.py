"""`hpcfield check`: what each file is taken to be."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from studies import write_study
from volumes import ball_labels, centred, save, save_cap, save_surface, save_warp

import hpcfield
from hpcfield.report import drawing

TEXTS = {
    "cap": {
        "a.csv": "name,x_mm,y_mm,z_mm\nC3,-60,0,60\n",
        "b.csv": "Electrode,-60,0,60,C3\n",
        "c.txt": "C3 -60 0 60\nC4 60 0 60\n",
        "d.tsv": "name\tx\ty\tz\nC3\t-60\t0\t60\n",
    },
    "poses": {
        "e.csv": "electrode,angle_deg\nC3,45\n",
        "f.csv": "CoilPos,0,0,95,0,0,-1,0,1,0,4,a\n",
    },
    "points": {"g.csv": "x_mm;y_mm;z_mm\n1,5;2;60\n"},
    "sensors": {"h.csv": "name,x_mm,y_mm,z_mm,nx,ny,nz\nm,0,0,120,0,0,1\n"},
    "tissue table": {"i.csv": "label,tissue\n1,csf\n", "j.txt": "1 White-Matter 230 230 230 255\n"},
    "participants": {"k.tsv": "participant_id\thead\ns1\tsphere\n"},
    "cluster": {"l.toml": "workers = 2\n"},
    "coil": {"m.toml": '[[coils]]\nfile = "figure8"\n'},
}


def test_each_file_is_taken_for_what_it_is(small_files, tmp_path):
    kinds = {"figure8": "coil", "sphere": "head", small_files / "head.msh": "head"}
    for kind, texts in TEXTS.items():
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
            kinds[tmp_path / name] = kind
    affine, points = centred((30, 30, 30), 6 * np.eye(3))
    spot = np.linalg.norm(points - [0, 0, 60], axis=-1) < 12
    tensors = np.broadcast_to(np.float32([1, 0, 0, 1, 0, 1]), (30, 30, 30, 6))
    labels = ball_labels([62, 70, 75, 82, 90], 3 * np.eye(3))
    save_surface(tmp_path / "s.gii", 50 * np.eye(3), [[0, 1, 2]])
    kinds |= {
        save(tmp_path / "labels.nii.gz", *labels): "head",
        save(tmp_path / "mask.nii.gz", spot.astype("u1"), affine): "mask",
        save(
            tmp_path / "atlas.nii.gz", (spot * (1 + (points[..., 0] > 0))).astype("u1"), affine
        ): "mask",
        save(tmp_path / "tensor.nii.gz", tensors, affine): "tensors",
        save(
            tmp_path / "j.nii.gz", (spot[..., None] * [0.1, 0, 0]).astype("f4"), affine
        ): "currents",
        save_warp(tmp_path / "renamed.nii.gz", lambda mni: mni): "warp",
        write_study(tmp_path / "study", small_files): "study",
        tmp_path / "s.gii": "surface",
    }
    results = hpcfield.check(list(kinds))
    assert [(each.kind, each.error) for each in results] == [(k, None) for k in kinds.values()]
    assert all(each.content for each in results)
    placed = ("head", "coil", "poses", "cap", "warp", "mask", "points")
    assert all(each.units and each.frame for each in results if each.kind in placed)


def test_one_bad_file_does_not_hide_the_others(small_files, small_basis, tmp_path, cli):
    (tmp_path / "a.msh").write_text("version https://git-lfs.github.com/spec/v1\n")
    (tmp_path / "b.csv").write_text("age,sex\n30,f\n")
    files = [tmp_path / "a.msh", tmp_path / "b.csv", tmp_path / "c.csv", small_basis]
    status, out, _ = cli("check", *files, small_files / "points.csv", "--json")
    found = json.loads(out)
    causes = ["Git LFS", "no table that is read here", "Check the path", "hpcfield verify"]
    assert status == 2
    assert all(cause in each["error"] for cause, each in zip(causes, found["files"], strict=False))
    assert (found["files"][-1]["error"], found["picture"]) == (None, None)


def test_with_a_head_the_files_are_checked_against_it_and_drawn(
    small_files, tmp_path, cli, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "m2m_a"
    landmarks = [[0, 100, 0], [0, -100, 0], [-80, 0, 0], [80, 0, 0]]
    save_cap(folder / "eeg_positions/Fiducials.csv", landmarks)
    (folder / "a.msh").symlink_to(small_files / "head.msh")
    (tmp_path / "away.csv").write_text("CoilPos,0,0,105,0,0,1,0,1,0,4,a\n")
    status, out, _ = cli("check", folder, "away.csv")
    assert status == 0
    assert "faces away" in out
    assert "Fiducials.csv: cap" in out
    pixels = imread(tmp_path / "hpcfield-check.png")[:750, :, :3].reshape(-1, 3)
    for colour in (
        *drawing.tissue_colours(np.arange(1, 6)),
        to_rgb(drawing.BLUE),
        to_rgb(drawing.ACCENT),
    ):
        assert np.sum(np.abs(pixels - colour).max(axis=1) < 0.01) > 10
    assert "faces away" not in cli("check", "away.csv", "--head", folder, "--trust", "poses")[1]
    status, _, error = cli("check", folder, "--picture", "hpcfield-check.png")
    assert (status, "this exists" in error) == (2, True)
    assert not list(tmp_path.glob("**/*.zarr"))


@given(st.binary(max_size=300), st.sampled_from([".csv", ".txt", ".toml", ".nii", ".gii", ""]))
def test_any_content_gives_a_result(tmp_path_factory, content, suffix):
    path = tmp_path_factory.mktemp("any") / f"file{suffix}"
    path.write_bytes(content)
    (found,) = hpcfield.check(path)
    assert found.content or found.error


@pytest.mark.slow
def test_real_files_raise_no_false_alarm(shared, real_mesh):
    data = shared / "data"
    folders = ("cohort", "coils", "gmsh", "caps", "atlases", "fs_lr", "surfaces", "navigators")
    files = [path for name in folders for path in (data / name).iterdir()]
    files = [path for path in files if not path.name.startswith("LICENSE")]
    heads = [*map(real_mesh, ("coarse", "medium", "full")), "sphere", "fsaverage"]
    heads += [f"phantom-{seed}" for seed in range(8)]
    with warnings.catch_warnings(action="error"):
        results = hpcfield.check([*files, *heads, "figure8", "circular", "double-cone"])
    assert not [each for each in results if any("--trust" in text for text in each.warnings)]
    refused = sorted(each.file.split("/")[-1][:20] for each in results if each.error)
    assert refused == ["TriggerMarkers_Coil0", "dcmimage_worldcoord."], "no pose; another frame"
    for name in ("coarse", "medium", "full"):
        own = sorted((shared / "reference" / name).glob("*.csv"))
        assert not any(each.warnings for each in hpcfield.check(own, head=real_mesh(name)))
