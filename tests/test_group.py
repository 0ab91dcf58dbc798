"""The group stage, the summary and the report."""

import csv
import re
import shutil
import subprocess

import numpy as np
import pytest
import xarray
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from scipy.spatial.transform import Rotation
from studies import finish_times
from trimesh.creation import icosphere
from volumes import save_cap, save_surface, save_warp

import hpcfield
from hpcfield.anatomy.head import Mesh, make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.surfaces.sampling import mid_surface, tissue_surface
from hpcfield.arrays import MM, unit
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.poses import read_poses
from hpcfield.formats.standard_brain import fsaverage
from hpcfield.report.summary import outliers
from hpcfield.targeting.group import choose

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

ODD = "=<b>&$x$"
MOTIONS = {
    "plain": ([0, 0, 0], [0, 0, 0]),
    "old": ([0.3, -0.2, 0.5], [20, -10, 35]),
    ODD: ([-0.4, 0.25, -0.7], [-40, 5, 0]),
}
STUDY = """
[cohort]
participants = "participants.tsv"
heads = "m2m_{participant_id}"
[coil]
file = "figure8"
[[targets]]
name = "M1"
centre_mm = [-35, -15, 55]
space = "mni"
radius_mm = 12
[search]
search_radius_mm = 16
step_mm = 4
step_deg = 6
[group]
"""


def write_subject(folder, name, mesh, rotvec, shift):
    """A SimNIBS folder; that of "old" is laid out as headreco does."""

    def moved(points_mm):
        return points_mm @ Rotation.from_rotvec(rotvec).as_matrix().T + shift

    own, head, old = folder / f"m2m_{name}", make_head(mesh), name == "old"
    write_gmsh(
        (folder if old else own) / f"{name}.msh",
        Mesh(moved(mesh.nodes / MM) * MM, mesh.tets, mesh.tags),
    )
    save_warp(own / f"toMNI/MNI2Conform_nonl.nii{'' if old else '.gz'}", moved)
    marks = np.array([[0, 95, -30], [0, -95, -30], [-75, 0, -35], [75, 0, -35]]) * MM
    save_cap(own / "eeg_positions/Fiducials.csv", moved(head.scalp.project(marks) / MM))
    middle, ball = (
        mid_surface(tissue_surface(head, [1]), tissue_surface(head, [1, 2])),
        icosphere(4),
    )
    nearest = (ball.vertices @ unit(middle.vertices).T).argmax(axis=1)
    pattern = "segment/cat/surf/{}.{}.T1fs_conform.gii" if old else "surfaces/{}.{}.gii"
    for side in ("lh", "rh"):
        save_surface(
            own / pattern.format(side, "central"), moved(middle.vertices[nearest] / MM), ball.faces
        )
        save_surface(own / pattern.format(side, "sphere.reg"), 100 * ball.vertices, ball.faces)


def enrol(folder, names, text=STUDY):
    (folder / "participants.tsv").write_text(
        "participant_id\tage\n" + "".join(f"{n}\t30\n" for n in names)
    )
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    """A finished study of one head in three places. Tests must not change it."""
    folder = tmp_path_factory.mktemp("copies")
    for name, motion in MOTIONS.items():
        write_subject(folder, name, phantom(1, divisions=7), *motion)
    assert hpcfield.run(enrol(folder, MOTIONS)).complete
    return folder


def summary(folder):
    with (folder / "results/summary.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def test_copies_of_one_head_share_their_own_optimum(copies):
    rows, found = summary(copies), hpcfield.status(copies / "results/group.zarr").stores[0].findings
    common = found["targets"]["M1"]
    assert [row["participant_id"] for row in rows] == ["plain", "old", f"'{ODD}"]
    assert 0 <= column(rows, "group_loss").max() < 0.01
    assert common["new_subject_loss"] < 0.01
    assert abs(common["midline_deg"]) <= 90
    for name in ("nasion_inion", "left_right"):
        np.testing.assert_allclose(column(rows, name), common[name], atol=0.012)
    assert np.abs((column(rows, "midline_deg") - common["midline_deg"] + 90) % 180 - 90).max() < 5
    assert np.ptp(column(rows, "angle_deg") % 180) > 20  # which is not so in the heads' own frames


def test_the_common_poses_give_every_subject_the_wanted_field(copies, tmp_path):
    poses = copies / "results/group.zarr/M1.csv"
    for row, name in enumerate(MOTIONS):
        region = xarray.open_zarr(copies / "results" / name / "M1.zarr")
        np.savetxt(
            tmp_path / "r.csv",
            region["point_mm"],
            delimiter=",",
            header="x_mm,y_mm,z_mm",
            comments="",
        )
        lines = poses.read_text(encoding="utf-8").splitlines()
        (tmp_path / "p.csv").write_text(f"{lines[0]}\n{lines[1 + row]}\n", encoding="utf-8")
        field = hpcfield.simulate(
            copies / f"m2m_{name}", coil="figure8", poses=tmp_path / "p.csv",
            points=tmp_path / "r.csv", out=tmp_path / str(row),
        )["E"][0].to_numpy()  # fmt: skip
        assert np.linalg.norm(region["weight"].to_numpy() @ field) == pytest.approx(100, rel=0.005)
    assert read_poses(poses).names == list(MOTIONS)


def test_the_summary_and_the_common_surface_agree_with_a_direct_solve(copies, tmp_path):
    row, best = summary(copies)[0], copies / "results/plain/M1.zarr/best.csv"
    given = {"coil": "figure8", "poses": best}
    central = hpcfield.simulate(copies / "m2m_plain", out=tmp_path / "c", **given)["E"][
        0
    ].to_numpy()
    ball = icosphere(4).vertices
    assert len(central) == 2 * len(ball)  # the default points are the central surface's
    maps = xarray.open_zarr(copies / "results/group.zarr").isel(target=0)
    left = unit(fsaverage("sphere")[0].vertices)
    expected = np.linalg.norm(central, axis=1)[(left @ ball.T).argmax(axis=1)]
    assert relative_error(maps["surface_mean"][: len(left)].to_numpy(), expected) < 0.15
    # The copies differ only where a vertex lies on an element's face, across which the field jumps.
    spread = maps["surface_std"].to_numpy() / maps["surface_mean"].max().to_numpy()
    assert (np.percentile(spread, [50, 90, 99, 100]) < [0.005, 0.02, 0.07, 0.2]).all()

    head = make_head(phantom(1, divisions=7))
    grey, bare = head.tags == 2, shutil.copy(copies / "m2m_plain/plain.msh", tmp_path)
    data = hpcfield.simulate(bare, points="elements", out=tmp_path / "e", **given)
    sizes, volumes = np.linalg.norm(data["E"][0], axis=1)[grey], head.volumes(np.flatnonzero(grey))
    near = np.linalg.norm(data["point_mm"][grey] - [-35, -15, 55], axis=1) <= 12
    peak = np.quantile(sizes, 0.999, weights=volumes, method="inverted_cdf")
    for name, value in {
        "region_mean_v_per_m": np.average(sizes[near], weights=volumes[near]),
        "peak_99.9_v_per_m": peak,
        "focality_50_cm3": 1e6 * volumes[sizes >= peak / 2].sum(),
    }.items():
        assert float(row[name]) == pytest.approx(value, rel=0.03), name
    assert 14 < float(row["scalp_to_cortex_mm"]) < 22


def test_another_subject_computes_only_itself_and_the_group_and_a_bad_one_is_reported(
    copies, tmp_path
):
    shutil.copytree(copies, tmp_path, dirs_exist_ok=True)
    write_subject(tmp_path, "other", phantom(2, divisions=7), [0, 0, 0], [0, 0, 0])
    write_subject(tmp_path, "bad", phantom(3, divisions=3), [0, 0, 0], [0, 0, 0])
    save_cap(tmp_path / "m2m_bad/eeg_positions/Fiducials.csv", np.arange(12).reshape(4, 3))
    before, text = (
        finish_times(tmp_path / "results"),
        STUDY + 'objective = "worst"\nrelative = true\n',
    )
    study = enrol(tmp_path, [*MOTIONS, "other", "bad"], text)
    assert {s.subject for s in hpcfield.plan(study).stores if s.tasks_left} == {"other", "bad", ""}
    with pytest.raises(hpcfield.InputError, match=r"1 of 5 participants failed.\nbad: .*Fiducials"):
        hpcfield.run(study)
    after = finish_times(tmp_path / "results")
    assert {key[0].split("/")[0] for key in after if before.get(key) != after[key]} == {
        "other", "bad", "group.zarr",
    }  # fmt: skip
    *rows, bad = summary(tmp_path)
    assert bad["status"].startswith("failed")
    assert bad["value_v_per_m"] == "n/a"
    assert float(rows[3]["group_left_out_loss"]) > float(rows[3]["group_loss"]) > 0
    assert "<b>bad</b> is left out" in (tmp_path / "results/report.html").read_text("utf-8")


def test_the_group_averages_over_errors_as_the_subjects_own_monte_carlo_does(copies, tmp_path):
    shutil.copytree(copies, tmp_path, dirs_exist_ok=True)
    errors = "[uncertainty]\nposition_mm=10\nangle_deg=30\nlift_mm=2\nsamples=1000\nstep_mm=4\n"
    hpcfield.run(enrol(tmp_path, ["old"], f"{STUDY}uncertainty = true\n{errors}"))
    found = {
        store.kind: store.findings for store in hpcfield.status(tmp_path / "results/old").stores
    }
    (row,) = summary(tmp_path)
    assert float(row["group_value_v_per_m"]) == pytest.approx(
        found["placement"]["robust"]["mean"], rel=0.006
    )
    assert float(row["group_value_v_per_m"]) < 0.95 * float(row["value_v_per_m"])
    assert row["group_left_out_loss"] == "n/a"


@given(st.integers(0, 10**6), st.integers(2, 7), st.sampled_from(["mean", "worst", "quantile"]))
def test_the_choice_is_that_of_brute_force(seed, count, rule):
    rng = np.random.default_rng(seed)
    values, allowed = rng.random((count, 50)), rng.random(50) < 0.7

    def best(rows):
        own = np.sort(values[rows], axis=0)
        scores = {"mean": own.mean(axis=0), "worst": own[0], "quantile": own[int(0.3 * len(own))]}
        return np.where(allowed, scores[rule], -1).argmax()

    choice, everyone = choose(values, allowed, rule, 0.3, 20, seed), np.arange(count)
    assert choice.best == best(everyone)
    assert choice.left_out.tolist() == [best(np.delete(everyone, row)) for row in everyone]
    assert choice.resampled.tolist() == [best(everyone.repeat(counts)) for counts in choice.counts]


def test_outliers_are_named():
    values = [1.0, 1.1, 0.95, 1.05, 0.3, 1.02]
    rows = [{"participant_id": f"s{row}", "value_v_per_m": v} for row, v in enumerate(values)]
    assert [name for name, _ in outliers(rows)] == ["s4"]
    assert not outliers(rows[:4])


def test_workers_draw_the_same_report_as_the_driver(copies, tmp_path):
    folder = shutil.copytree(copies, tmp_path / "copy")
    report = hpcfield.write_report(folder / "results")
    alone = report.read_bytes()
    report.unlink()
    hpcfield.run(enrol(folder, MOTIONS), cluster={"workers": 2, "threads": 1})
    assert report.read_bytes() == alone


def test_the_report_is_one_file_in_which_names_stay_text(copies, cli, tmp_path):
    results = shutil.copytree(copies / "results", tmp_path / "moved")
    (results / "report.html").unlink()
    assert cli("report", results)[0] == 0
    page = (results / "report.html").read_text("utf-8")
    assert ODD not in page
    assert "=&lt;b&gt;&amp;$x$" in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^#][^"]*)', page)} == {"data:"}
    assert "Gomez et al. 2021" in page
    code, _, err = cli("report", tmp_path)
    assert (code, "no study with targets" in err) == (2, True)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_shows_in_a_browser_without_a_network(copies, tmp_path):
    flags = [
        "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking",
        "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server",
        f"--user-data-dir={tmp_path}", "--window-size=1250,3600", f"--screenshot={tmp_path}/s.png",
    ]  # fmt: skip
    page = (copies / "results/report.html").as_uri()
    subprocess.run(["chromium", *flags, page], check=True, capture_output=True, timeout=120)
    picture = imread(tmp_path / "s.png")[..., :3]
    assert np.sum(np.ptp(picture, axis=2) > 0.3) > 195_000  # the figures' colours are there
