"""Given stimulations: their placements, their measures and their doses."""

import html
import shutil

import numpy as np
import pandas
import pytest
import trimesh
import xarray
from ordinary import (
    FRONT,
    M1,
    MAX_DIDT,
    REGIONS,
    START,
    enrol,
    matrix_of,
    measures,
    prepare,
    run,
    stimulation,
    write,
)
from scipy.stats import ttest_rel
from volumes import save_warp

import hpcfield
from hpcfield.anatomy import rules
from hpcfield.anatomy.coordinates import ScalpSystem
from hpcfield.anatomy.regions import grey_matter
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, from_mm
from hpcfield.formats.coils import read_flexible

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

HOT_SPOT = stimulation("hot", "over = 'M1'", "percent_of_output = 50")
PLACED = HOT_SPOT + "".join(
    [
        stimulation("F4", "electrode = 'F4'", "hair_mm = 3"),
        stimulation("shares", "nasion_inion = 0.4", "left_right = 0.35", "midline_deg = 20"),
        stimulation("five", "rule = '5cm'", "hot_spot = 'hot'"),
        stimulation("cone", "electrode = 'Cz'", "coil = 'double-cone'", "didt_a_per_us = 40"),
    ]
)
TARGET = f"""
[[targets]]
name = "hand"
centre_mm = {list(M1)}
radius_mm = 15
[search]
search_radius_mm = 10
step_mm = 5
step_deg = 30
"""


@pytest.fixture
def folder(small_files, tmp_path):
    return prepare(tmp_path, small_files)


@pytest.fixture(scope="module")
def finished(small_files, tmp_path_factory):
    """The study PLACED. Tests must not change it."""
    folder = prepare(tmp_path_factory.mktemp("placed"), small_files)
    run(folder, START + REGIONS + PLACED)
    return folder


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "study")


@pytest.fixture(scope="module")
def ball():
    """A scalp of radius 90 mm, with its landmarks on the equator."""
    sphere = trimesh.creation.icosphere(5, 90 * MM)
    landmarks = 90 * MM * np.array([[0, 1, 0], [0, -1, 0], [-1, 0, 0], [1, 0, 0]])
    return ScalpSystem(Scalp(np.array(sphere.vertices), sphere.faces.astype(np.int32)), landmarks)


def test_beams_distances_are_those_of_the_web_calculator():
    assert rules.TapeMeasures(36, 36, 56).beam_distances() == pytest.approx((6.47, 9.50), abs=5e-3)


def test_beam_f3_on_a_ball(ball):
    half_circle = np.pi * 90 * MM
    ring = 2 * half_circle * np.cos(np.radians(18))  # 10 % above the equator
    tape = rules.TapeMeasures.of(ball)
    assert list(vars(tape).values()) == pytest.approx([half_circle, half_circle, ring], rel=3e-3)
    azimuth = 2 * np.pi * 6.47 / 56
    from_vertex = np.pi * 9.50 / 36
    across = np.sin(from_vertex) * np.array([-np.sin(azimuth), np.cos(azimuth)])
    assert rules.beam_f3(ball) / MM == pytest.approx(
        90 * np.r_[across, np.cos(from_vertex)], abs=0.6
    )


def test_the_5_cm_rule_follows_a_circle_parallel_to_the_midline(ball):
    start = np.array([-54, 0, 72]) * MM
    turn = 50 / 72
    expected = [-54, 72 * np.sin(turn), 72 * np.cos(turn)]
    assert rules.forwards(ball, start, 50 * MM) / MM == pytest.approx(expected, abs=0.2)


def test_the_coils_lie_where_the_study_says(finished, small_head):
    rows = measures(finished).xs(("s1", "M1"), level=("participant_id", "region"))
    subject = hpcfield.Subject.load(finished / "head.msh", cap=finished / "cap.csv")
    expected = subject.place("F4", midline_deg=45, distance_mm=7).matrix_mm[0]
    np.testing.assert_allclose(matrix_of(rows.loc["F4"]), expected, atol=1e-3)
    site = rows.loc["shares", ["nasion_inion", "left_right"]].to_numpy(float)
    assert site == pytest.approx([0.4, 0.35], abs=0.005)
    assert rows["midline_deg"].to_dict() == pytest.approx(
        {"hot": -45, "F4": 45, "shares": 20, "five": -45, "cone": 0}, abs=0.01
    )
    way = (matrix_of(rows.loc["five"]) - matrix_of(rows.loc["hot"]))[:3, 3]
    assert (np.linalg.norm(way), way[0]) == pytest.approx((51, 0), abs=2.5)
    assert way[1] > 45
    cone = read_flexible("double-cone").shaped()
    pose = from_mm(matrix_of(rows.loc["cone"]))[None]
    assert small_head.scalp.distance.least(cone.positions, pose)[0] > 1.5 * MM
    assert "near the midline" in rows.loc["cone", "warnings"]


def test_the_measures_follow_from_their_definitions(finished, small_head):
    row = measures(finished).loc["s1", "hot", "M1"]
    centroids, volumes = grey_matter(small_head)
    subject = hpcfield.Subject.load(finished / "head.msh")
    solved = subject.simulate(finished / "coil.ccd", matrix_of(row), points=centroids / MM)
    field = 0.5 * MAX_DIDT * solved["E"].to_numpy()[0].astype(float)
    everywhere = np.linalg.norm(field, axis=1)
    inside = np.linalg.norm(centroids / MM - M1, axis=1) <= 18
    size = everywhere[inside]
    weights = volumes[inside] / volumes[inside].sum()
    normal = np.sum(field[inside] * subject.anatomy.normals_at(centroids[inside]), axis=1)
    exact = {
        "didt_a_per_us": 75,
        "mean_v_per_m": weights @ size,
        "vector_mean_v_per_m": np.linalg.norm(weights @ field[inside]),
        "normal_v_per_m": weights @ normal,
        "absolute_normal_v_per_m": weights @ np.abs(normal),
        "tangential_v_per_m": weights @ np.sqrt(size**2 - normal**2),
        "max_v_per_m": size.max(),
        "centre_y_mm": (weights * size) @ centroids[inside, 1] / (weights @ size) / MM,
        "region_cm3": 1e6 * volumes[inside].sum(),
    }
    assert row[list(exact)].to_dict() == pytest.approx(exact, rel=1e-3)
    above_e100 = 1e9 * volumes[inside][size > 1.0001 * row["e100_v_per_m"]].sum()
    assert above_e100 <= 100 <= 1e9 * volumes[inside][size > 0.9999 * row["e100_v_per_m"]].sum()
    sampled = {  # from even samples of grey matter, and not from its elements
        "overstimulated_cm3": 1e6 * volumes[everywhere >= weights @ size].sum(),
        "focality_50_cm3": 1e6 * volumes[everywhere >= row["peak_99.9_v_per_m"] / 2].sum(),
        "target_to_peak": weights @ size / np.quantile(everywhere, 0.999),
    }
    assert row[list(sampled)].to_dict() == pytest.approx(sampled, rel=0.04)


def test_the_extent_above_a_threshold_follows_the_dose(copied, small_head):
    row = measures(copied).loc["s1", "hot", "M1"]
    threshold = row["mean_v_per_m"]
    assert not run(copied, f"{START}[measures]\nthreshold_v_per_m = {threshold}\n{REGIONS}{PLACED}")
    row = measures(copied).loc["s1", "hot", "M1"]
    assert row["cortex_above_threshold_cm3"] == pytest.approx(row["overstimulated_cm3"], rel=0.03)
    centroids, volumes = grey_matter(small_head)
    inside = np.linalg.norm(centroids / MM - M1, axis=1) <= 18
    subject = hpcfield.Subject.load(copied / "head.msh")
    field = subject.simulate(copied / "coil.ccd", matrix_of(row), points=centroids[inside] / MM)
    above = 75 * np.linalg.norm(field["E"][0], axis=1) >= threshold
    assert row["above_threshold_cm3"] == pytest.approx(1e6 * volumes[inside][above].sum(), rel=0.05)


def test_every_rule_of_dosing_without_another_solve(copied):
    before = measures(copied).loc["s1"]
    at_one = before["mean_at_1_a_per_us"]
    depth = before["scalp_to_cortex_mm"]
    threshold_field = 0.5 * MAX_DIDT * at_one["hot", "M1"]
    stokes = 50 + 3 * (depth["five", "M1"] - depth["hot", "M1"])
    cases = [
        ("five", "didt_a_per_us = 33", 33),
        ("five", "dose = {motor_threshold_percent = 40, share = 1.2}", 0.48 * MAX_DIDT),
        ("five", "dose = {like = 'hot', share = 0.8}", 0.4 * MAX_DIDT),
        ("five", "dose = {like = 'hot', percent_per_mm = 3}", stokes / 100 * MAX_DIDT),
        ("five", "dose = {wanted_v_per_m = 60, here = 'front'}", 60 / at_one["five", "front"]),
        (
            "cone",
            "dose = {like = 'hot', there = 'M1', here = 'front', share = 1.2}",
            1.2 * threshold_field / at_one["cone", "front"],
        ),
    ]
    for name, dose, didt in cases:
        text = PLACED.replace("didt_a_per_us = 40", "").replace(f"'{name}'", f"'{name}'\n{dose}")
        assert not run(copied, START + REGIONS + text)
        row = measures(copied).loc["s1", name, "front"]
        assert row["didt_a_per_us"] == pytest.approx(didt, rel=1e-5), dose
        assert row["mean_v_per_m"] == pytest.approx(didt * at_one[name, "front"], rel=1e-5)
    assert hpcfield.verify(copied / "results").complete


def test_a_dose_over_the_output_is_flagged_and_not_clipped(copied):
    text = PLACED.replace("'five'", "'five'\ndose = {like = 'hot', share = 2.5}")
    with pytest.warns(hpcfield.ResultWarning, match="'five': its dose would take more than"):
        run(copied, START + REGIONS + text)
    rows = measures(copied).loc["s1"]
    assert rows.loc[("five", "M1"), ["percent_of_output", "over_output"]].tolist() == [125, True]
    assert not rows.loc[("hot", "M1"), "over_output"]
    assert "125.0 (over)" in (copied / "results/report.html").read_text("utf-8")


def test_new_names_solve_nothing_and_stay_text(copied):
    before = measures(copied)["mean_v_per_m"]
    name = "=<b>$x_$"
    text = (START + REGIONS + PLACED).replace("'five'", f"'{name}'").replace('"front"', '"<i>"')
    assert hpcfield.plan(write(copied, text)).tasks == 0
    assert not run(copied, text)
    after = measures(copied)["mean_v_per_m"]
    assert after["s1", f"'{name}", "<i>"] == before["s1", "five", "front"]
    page = (copied / "results/report.html").read_text("utf-8")
    assert html.escape(name) in page
    assert name not in page
    assert "<i>" not in page


@pytest.mark.slow
def test_the_estimated_error_foretells_what_refinement_changes(folder):
    regions = REGIONS.replace('name = "front"', 'name = "front"\non = "surface"')
    dosed = stimulation(
        "F3", "electrode = 'F3'", "dose = {like = 'hot', there = 'M1', here = 'front'}"
    )
    run(folder, START + regions + HOT_SPOT + dosed)
    plain = measures(folder).loc["s1"]
    run(folder, f"{START}[measures]\naccuracy = 0.005\n{regions}{HOT_SPOT}{dosed}")
    refined = measures(folder).loc["s1"]
    assert refined["numerical_error"].max() <= 0.005
    change = (plain["mean_at_1_a_per_us"] / refined["mean_at_1_a_per_us"] - 1).abs()
    # The elements of this head are as wide as its cortex is thick, so the estimate is rough.
    assert (plain["numerical_error"] / change).between(1 / 3, 3).all()
    assert change.max() > 0.005
    both = plain["numerical_error"][[("hot", "M1"), ("F3", "front")]].sum()
    assert plain["dose_error"]["F3", "M1"] == pytest.approx(both, rel=1e-5)
    assert np.isnan(plain["dose_error"]["hot", "M1"])


def test_a_moved_store_is_repaired_at_its_dose(copied):
    before = (copied / "results/s1/stimulations.zarr/pulses.csv").read_text()
    (copied / "results/s1/stimulations.zarr/pulses.csv").unlink()
    assert hpcfield.verify(copied / "results", repair=True, progress=False).complete
    assert (copied / "results/s1/stimulations.zarr/pulses.csv").read_text() == before


def test_a_users_table_is_not_replaced(folder):
    (folder / "results").mkdir()
    (folder / "results/measures.csv").write_text("id,mep\n1,2\n")
    with pytest.raises(hpcfield.InputError, match=r"measures\.csv: hpcfield did not write this"):
        run(folder, START + REGIONS + HOT_SPOT)


def test_the_methods_say_what_was_done(finished):
    page = html.unescape((finished / "results/report.html").read_text("utf-8"))
    text = page.partition('id="methods"')[2]
    assert "hot, the coil coil.ccd lay over the centre of M1, 4 mm above the scalp" in text
    assert "Its dose was 50 % of output." in text
    assert "over F4, 4 mm above 3 mm of hair, with its handle backwards and 45° outwards" in text
    assert "50 mm in front of the site of hot, along the scalp" in text
    assert f"front was the grey matter of a sphere of radius 18 mm round {FRONT}" in text
    assert not any(word in text for word in ("search", "basis", "sampled", "permutation"))


@pytest.mark.slow
def test_the_best_pose_gives_the_summarys_row_and_its_uncertainty(folder):
    errors = "[uncertainty]\nsamples = 200\nstep_mm = 10\nstep_deg = 90\nlift_mm = 1\n"
    study = START + TARGET + errors
    run(folder, study)
    shutil.copy(folder / "results/s1/hand.zarr/best.csv", folder)
    study += stimulation("file", "poses = 'best.csv'") + stimulation("best", "best = 'hand'")
    assert run(folder, study) == {"s1/stimulations.zarr"}
    summary = pandas.read_csv(folder / "results/summary.csv").iloc[0]
    shared = ["peak_95_v_per_m", "peak_99.9_v_per_m", "focality_50_cm3", "scalp_to_cortex_mm"]
    shared += ["nasion_inion", "left_right", "midline_deg", "m03", "m11"]
    # The search's own stage has drawn the same errors, and gives its poses to solve one by one.
    poses = xarray.open_zarr(folder / "results/s1/hand_placement.zarr")["sample_matrix_mm"]
    target = xarray.open_zarr(folder / "results/s1/hand.zarr")
    subject = hpcfield.Subject.load(folder / "head.msh")
    solved = subject.simulate(
        folder / "coil.ccd", poses.to_numpy(), points=target["point_mm"].to_numpy()
    )
    sampled = np.linalg.norm(solved["E"], axis=2) @ target["weight"].to_numpy()
    for name in ("file", "best"):
        row = measures(folder).loc["s1", name, "hand"]
        assert row[shared].to_dict() == pytest.approx(summary[shared].to_dict(), rel=1e-3)
        for measure in ("mean", "std", "median", "p99", "max", "normal"):
            expected = summary[f"region_{measure}_v_per_m"]
            assert row[f"{measure}_v_per_m"] == pytest.approx(expected, rel=1e-3)
        assert row["vector_mean_v_per_m"] == pytest.approx(summary["value_v_per_m"], rel=2e-3)
        assert (row["loss"], row["optimum_distance_mm"]) == pytest.approx((0, 0), abs=2e-3)
        found = row[["placement_mean_v_per_m", "placement_std_v_per_m"]].tolist()
        assert found[0] == pytest.approx(sampled.mean(), rel=2e-3)
        assert found[1] == pytest.approx(sampled.std(ddof=1), rel=0.05)


@pytest.mark.slow
def test_rules_beside_the_optimum_and_the_group(folder):
    enrol(folder, {"participant_id": ["s1", "s2", "s3"], "hair": [0, 2, 5], "turn": [-60, -40, 0]})
    target = TARGET.replace("[search]", "direction = [1, 1, 0]\n[search]\nhair_mm = '{hair}'")
    rule = stimulation("C3", "electrode = 'C3'", "midline_deg = '{turn}'")
    best = stimulation("best", "best = 'hand'")
    run(folder, f"{START}[group]\nstep_mm = 8\nstep_deg = 30\n{target}{rule}{best}")
    summary = pandas.read_csv(folder / "results/summary.csv")
    rows = measures(folder).xs("hand", level="region")
    by_rule = rows.xs("C3", level="stimulation")
    along = (by_rule["vector_x_v_per_m"] + by_rule["vector_y_v_per_m"]).to_numpy() / np.sqrt(2)
    assert by_rule["loss"].to_numpy() == pytest.approx(
        1 - along / summary["value_v_per_m"], abs=1e-4
    )
    assert rows.xs("best", level="stimulation")["loss"].abs().max() < 2e-3
    table = pandas.read_csv(folder / "results/comparison.csv")
    table = table.set_index(["measure", "first", "second"]).loc["objective_at_1_a_per_us"]
    arms = {"own optimum": "value_v_per_m", "group's placement": "group_value_v_per_m"}
    for arm, column in arms.items():
        interval = ttest_rel(along, summary[column]).confidence_interval()
        found = table.loc[("C3", arm), ["low_95", "high_95"]].tolist()
        assert found == pytest.approx(list(interval), abs=1e-4)
    assert "Beside the best pose for hand" in (folder / "results/report.html").read_text("utf-8")


def test_points_and_poses_in_mni_space(folder):
    shift = np.array([3, -4, 2])
    save_warp(folder / "warp.nii.gz", lambda at: 0.9 * at + shift)
    enrol(folder, {"participant_id": ["s1"], "warp": ["warp.nii.gz"]})
    point = np.array([-50, 10, 65])
    in_mni = [[-0.8, 0, 0.6, point[0]], [0, 1, 0, point[1]], [-0.6, 0, -0.8, point[2]]]
    text = "".join(
        [
            stimulation("own", f"position_mm = {(0.9 * point + shift).tolist()}"),
            stimulation("point", f"position_mm = {point.tolist()}", "space = 'mni'"),
            stimulation("pose", f"matrix_mm = {np.array(in_mni).tolist()}", "space = 'mni'"),
        ]
    )
    run(folder, START.replace("[coil]", "trust = ['warp']\n[coil]") + text)
    rows = measures(folder).xs(("s1", "grey_matter"), level=("participant_id", "region"))
    own, carried, pose = (matrix_of(rows.loc[name]) for name in ("own", "point", "pose"))
    np.testing.assert_allclose(carried, own, atol=0.01)
    np.testing.assert_allclose(pose[:, 2:], own[:, 2:], atol=0.01)
    assert pose[1, 0] == pytest.approx(0, abs=1e-6)  # The handle still points straight back.


@pytest.mark.slow
def test_fields_from_a_basis_are_those_of_solves(copied):
    solved = measures(copied)
    run(copied, f"{START}[basis]\nrank = 128\n{REGIONS}{PLACED}")
    assert "precomputed basis" in (copied / "results/report.html").read_text("utf-8")
    found = measures(copied)
    near = solved["target_to_peak"] > 0.3
    np.testing.assert_allclose(found["mean_v_per_m"][near], solved["mean_v_per_m"][near], rtol=0.03)
    np.testing.assert_allclose(found["region_cm3"], solved["region_cm3"], rtol=1e-6)


@pytest.mark.slow
def test_a_flexible_coil_is_fitted_to_the_head(folder, shared, small_head):
    path = shared / "data/coils/Brainsway_H1.tcd"
    run(folder, START + REGIONS + stimulation("deep", "electrode = 'Cz'", f"coil = '{path}'"))
    (store,) = hpcfield.status(folder / "results").stores
    placed = store.findings["stimulations"]["deep"]["placed"]
    flexible = read_flexible(path)
    assert placed["deformations"] != pytest.approx(flexible.ranges[:, 0].tolist(), abs=0.1)
    body, contact = flexible.points(np.array(placed["deformations"]), 1)
    pose = from_mm(np.array(placed["matrix_mm"]))
    assert -0.3 * MM < small_head.scalp.distance.least(body, pose[None])[0] < 1 * MM
    alone = hpcfield.fit_coil(folder / "head.msh", coil=path, out=folder / "fitted.toml")
    distance = small_head.scalp.distance(contact @ pose[:3, :3].T + pose[:3, 3]).mean()
    assert distance / MM < alone.mean_distance_mm + 1


@pytest.mark.parametrize("name", ["coarse", pytest.param("medium", marks=pytest.mark.slow)])
def test_regional_means_at_own_intensities_match_the_reference(shared, real_mesh, tmp_path, name):
    paths = sorted(shared.glob(f"reference/{name}/*.npz"))[:3]
    didt = 40.0 + 7.5 * np.arange(len(paths))
    people = {"participant_id": [path.stem for path in paths], "didt": didt}
    table = pandas.DataFrame(people).assign(head=real_mesh(name))
    table.to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    start = START.replace("coil.ccd", f"{shared}/data/coils/{{participant_id}}.ccd")
    region = "[[regions]]\nname = 'roi'\ncentre_mm = [-35, -16, 44]\n"
    poses = f"poses = '{shared}/reference/{name}/{{participant_id}}.poses.csv'"
    run(tmp_path, start + region + stimulation("four", poses, "didt_a_per_us = '{didt}'"))
    for path, own in zip(paths, didt, strict=True):
        expected = own * np.linalg.norm(np.load(path)["roi_mean"], axis=1)
        pulses = pandas.read_csv(tmp_path / f"results/{path.stem}/stimulations.zarr/pulses.csv")
        np.testing.assert_allclose(pulses["vector_mean_v_per_m"], expected, rtol=3e-3)
        row = measures(tmp_path).loc[path.stem, "four", "roi"]
        assert (row["pulses"], row["vector_mean_v_per_m"]) == pytest.approx(
            (4, expected.mean()), 3e-3
        )


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "line 13: stimulations: 'x' has no placement"),
        (["electrode = 'C3'", "rule = '5cm'"], "has both electrode and rule"),
        (["nasion_inion = 0.5"], "needs both nasion_inion and left_right"),
        (["over = 'frant'"], "over is 'frant', which is no region. Did you mean 'front'"),
        (["best = 'M1'"], "best is 'M1', which is no target"),
        (["over = 'M1'", "hot_spot = 'x'"], "hot_spot has no effect beside over"),
        (["poses = 'a.csv'", "hair_mm = 2"], "hair_mm has no effect beside poses"),
        (["poses = 'none/*.xml'"], r"nothing matches 'none/\*\.xml'"),
        (["electrode = 'F33'"], "stimulation 'x': there is no electrode 'F33'"),
        (["position_mm = [0, 0, 0]"], "stimulation 'x': the position is .* mm from the scalp"),
        (["over = 'M1'", "percent_of_output = 0.55"], "seems to be a share of one"),
        (["over = 'M1'", "percent_of_output = 55", "didt_a_per_us = 70"], "has two doses"),
        (["over = 'M1'", "percent_of_output = 55", "coil = 'circular'"], "Give max_didt_a_per_us"),
        (["over = 'M1'", "dose = {like = 'x'}"], "which is no stimulation above it"),
        (["over = 'M1'", "dose = {wanted_v_per_m = 80}"], "wanted_v_per_m needs its region"),
        (["over = 'M1'", "dose = {like = 'x', here = 'M1'}"], "needs both regions"),
    ],
)
def test_bad_stimulations_are_refused_before_any_solve(folder, lines, message):
    with pytest.raises(hpcfield.InputError, match=message):
        run(folder, START.lstrip() + REGIONS.lstrip() + stimulation("x", *lines))
    assert not list(folder.glob("results/s1/*.zarr"))
