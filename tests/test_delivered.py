"""Recordings as stimulations: each pulse's field, its intensity, and its drift from the plan."""

import re

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ordinary import M1, MAX_DIDT, REGIONS, START, measures, prepare, run, stimulation

import hpcfield
from hpcfield.analysis.drift import drift
from hpcfield.anatomy.regions import grey_matter
from hpcfield.arrays import A_PER_US, MM, in_mm
from hpcfield.coils.poses import lifted, tilted, turned
from hpcfield.formats.navigators.localite import localite_file
from hpcfield.formats.poses import read_poses, write_poses
from hpcfield.solvers.fem.solver import FemResponse

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

COLUMNS = ["Loc. X", "Loc. Y", "Loc. Z", *(f"m{a}n{b}" for a in range(3) for b in range(3))]


@pytest.fixture
def folder(small_files, tmp_path):
    return prepare(tmp_path, small_files)


@pytest.fixture(scope="module")
def plan(small_head):
    return small_head.scalp.place(MM * np.array([M1]), np.radians([-45]), np.array([8 * MM]))


def jittered(plan, count, size_mm=2.0, seed=0):
    rng = np.random.default_rng(seed)
    poses = turned(np.repeat(plan, count, axis=0), rng.normal(0, 0.03 * size_mm, count))
    poses[:, :3, 3] += rng.normal(0, size_mm * MM, (count, 2)) @ plan[0, :3, :2].T
    return tilted(poses, rng.normal(0, 0.02, (count, 2)))


def exact_means(folder, head, poses):
    """Return ⟨‖E‖⟩ in M1 at 1 A/µs, from a solve for each pose."""
    centroids, volumes = grey_matter(head)
    inside = np.linalg.norm(centroids / MM - M1, axis=1) <= 18
    subject = hpcfield.Subject.load(folder / "head.msh")
    field = subject.simulate(folder / "coil.ccd", in_mm(poses), points=centroids[inside] / MM)["E"]
    return np.linalg.norm(field, axis=2) @ volumes[inside] / volumes[inside].sum()


def pulses_in_m1(folder):
    table = pandas.read_csv(folder / "results/s1/stimulations.zarr/pulses.csv")
    return table[table["region"] == "M1"]


def triggers(poses, didt):
    """Return Localite's file of pulses, which differs from that of markers in its tags."""
    text = localite_file([""] * len(poses), poses).decode()
    text = re.sub(r"</?InstrumentMarker( [^>]*)?>", "", text).replace("Instrument", "Trigger")
    values = iter(didt)
    response = (
        '<ResponseValues><Value key="valueA" response="{}"/></ResponseValues></TriggerMarker>'
    )
    text = re.sub("</Marker>", lambda _: response.format(next(values)), text)
    return text.replace("<Marker ", "<TriggerMarker ")


def brainsight(targets, samples):
    def cells(pose):
        columns = np.r_[pose[:3, 3] / MM, -pose[:3, 0], pose[:3, 1], -pose[:3, 2]]
        return [f"{value:.6f}" for value in columns]

    rows = [["# Coordinate system: NIfTI:Aligned"], ["# Target Name", *COLUMNS]]
    rows += [[name, *cells(pose)] for name, pose in targets.items()]
    rows += [["# Sample Name", *COLUMNS, "Assoc. Target", "Stim. Power A"]]
    rows += [[f"Sample {n}", *cells(pose), *rest] for n, (pose, *rest) in enumerate(samples)]
    return "\n".join(map("\t".join, rows))


@given(st.floats(0, 20), st.floats(-5, 5), st.floats(0, 40), st.floats(-179, 179), st.floats(0, 7))
def test_the_drift_recovers_each_error(plan, shift, lift, tilt, twist, heading):
    along = np.array([np.cos(heading), np.sin(heading)])
    moved = lifted(plan, np.array([lift * MM]))
    moved[:, :3, 3] += shift * MM * plan[0, :3, :2] @ along
    delivered = turned(tilted(moved, np.radians(tilt) * along[None]), np.radians([twist]))
    assert drift(plan, delivered)[0] == pytest.approx([shift, lift, tilt, twist], abs=1e-6)


def test_the_drift_is_that_which_brainsight_logged(shared):
    path = shared / "data/navigators/niiImage_niftialignedcoord.txt"
    table = read_poses(path)
    targets = {table.names[row]: table.values[row] for row in np.flatnonzero(table.is_planned)}
    lines = [line.split("\t") for line in path.read_text().splitlines()]
    logged = {cells[0]: cells[16:20] for cells in lines if len(cells) > 20}
    rows = [row for row, log in enumerate(table.logs) if log.aim in targets]
    assert len(rows) > 5
    for row in rows:
        shift, lift, tilt, twist = drift(targets[table.logs[row].aim][None], table.values[[row]])[0]
        distance, _, angular, turn = map(float, logged[table.names[row]])
        assert (np.hypot(shift, lift), tilt) == pytest.approx((distance, angular), abs=0.1)
        if tilt < 10:  # Brainsight projects the handle, which differs at steep tilts.
            assert abs(twist) == pytest.approx(abs(turn), abs=0.5)


@pytest.mark.parametrize(("count", "size_mm", "span_bytes"), [(300, 1.0, 6e8), (90, 5.0, 1)])
def test_many_pulses_are_combined_from_few_solves(
    folder, small_head, plan, monkeypatch, count, size_mm, span_bytes
):
    poses = lifted(jittered(plan, count, size_mm), np.full(count, size_mm * MM))
    didt = np.random.default_rng(1).uniform(40, 80, count)
    write_poses(folder / "pulses.csv", ["p"] * count, poses, A_PER_US * didt)
    expected = didt * exact_means(folder, small_head, poses)
    solves = []
    forward = FemResponse.forward
    monkeypatch.setattr("hpcfield.model.field_sources.SPAN_BYTES", span_bytes)
    monkeypatch.setattr("hpcfield.jobs.stimulation_tasks.POSES_PER_TASK", 256)
    monkeypatch.setattr(
        FemResponse, "forward", lambda self, some: solves.extend(some) or forward(self, some)
    )
    run(folder, START + REGIONS + stimulation("session", "poses = 'pulses.csv'"))
    assert 0 < len(solves) < (count / 2 if size_mm == 1 else count + 5)
    np.testing.assert_allclose(pulses_in_m1(folder)["mean_v_per_m"], expected, rtol=1e-3)
    row = measures(folder).loc["s1", "session", "M1"]
    columns = ["pulses", "didt_a_per_us", "mean_v_per_m", "pulse_std_v_per_m", "pulse_p5_v_per_m"]
    spread = [
        count,
        didt.mean(),
        expected.mean(),
        expected.std(ddof=1),
        np.quantile(expected, 0.05),
    ]
    assert row[columns].tolist() == pytest.approx(spread, rel=1e-3)


def test_several_localite_files_with_a_marker_as_their_plan(folder, small_head, plan):
    poses = jittered(plan, 12)
    poses[3] = np.nan
    didt = [50.0] * 6 + [70.0] * 5 + ["NaN"]
    (folder / "s1_a.xml").write_text(triggers(poses[:6], didt[:6]))
    (folder / "s1_b.xml").write_text(triggers(poses[6:], didt[6:]))
    (folder / "s1_plan.xml").write_bytes(localite_file(["M1"], plan))
    (folder / "s10_a.xml").write_text("another person's")
    study = START + REGIONS + stimulation("day", "poses = '{participant_id}_*.xml'")
    with pytest.warns(hpcfield.ResultWarning, match="1 of its 11 pulses have no intensity"):
        run(folder, study)
    tracked = np.delete(poses, 3, axis=0)
    at_one = exact_means(folder, small_head, np.vstack([tracked, plan]))
    used = np.array([50] * 5 + [70] * 5 + [60])
    shift, _, tilt, twist = drift(np.repeat(plan, 11, axis=0), tracked).T
    expected = {
        "pulses": 11,
        "untracked_pulses": 1,
        "mean_v_per_m": np.mean(used * at_one[:-1]),
        "planned_v_per_m": used.mean() * at_one[-1],
        "shift_mm": shift.mean(),
        "tilt_p95_deg": np.quantile(tilt, 0.95),
        "twist_deg": np.abs(twist).mean(),
    }
    row = measures(folder).loc["s1", "day", "M1"]
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-3)
    assert "1 A/µs" not in row["warnings"]
    assert pulses_in_m1(folder)["tracked"].tolist() == [row != 3 for row in range(12)]

    assert not run(folder, study + "percent_of_output = 40")
    mean = measures(folder).loc[("s1", "day", "M1"), "mean_v_per_m"]
    assert mean == pytest.approx(0.4 * MAX_DIDT * at_one[:-1].mean(), rel=1e-3)


def test_brainsights_power_and_its_own_targets(folder, plan):
    other = turned(plan, np.radians([30]))
    samples = [(plan[0], "B", "40"), (other[0], "(null)", "60"), (plan[0], "gone", "50")]
    (folder / "a.txt").write_text(brainsight({"A": plan[0], "B": other[0]}, samples))
    run(folder, START + REGIONS + stimulation("day", "poses = 'a.txt'"))
    pulses = pulses_in_m1(folder)
    assert pulses["didt_a_per_us"].tolist() == pytest.approx(MAX_DIDT * np.array([0.4, 0.6, 0.5]))
    assert pulses["twist_deg"].tolist() == pytest.approx([-30, 0, np.nan], abs=1e-3, nan_ok=True)
    with pytest.raises(hpcfield.InputError, match=r"intensity in per cent.*Give max_didt_a_per_us"):
        run(folder, START + REGIONS + stimulation("day", "poses = 'a.txt'", "coil = 'figure8'"))


def test_another_stimulation_as_the_plan_and_a_reversed_current(folder, plan):
    poses = np.vstack([turned(plan, np.radians([10])), plan, plan])
    write_poses(folder / "a.csv", ["a", "b", "c"], poses, A_PER_US * np.array([5, 5, -5]))
    aim = stimulation("aim", f"matrix_mm = {in_mm(plan)[0].tolist()}")
    run(folder, START + REGIONS + aim + stimulation("day", "poses = 'a.csv'", "planned = 'aim'"))
    pulses = pulses_in_m1(folder).set_index("name")
    assert pulses["twist_deg"]["a":].tolist() == pytest.approx([10, 0, 0], abs=1e-4)
    assert pulses["mean_v_per_m"]["c"] == pytest.approx(5 * pulses["mean_v_per_m"]["pose"], 1e-4)
    assert pulses["normal_v_per_m"]["c"] == pytest.approx(-pulses["normal_v_per_m"]["b"], 1e-4)


def test_too_many_rows_are_refused_by_the_plan(folder, plan, monkeypatch):
    write_poses(folder / "a.csv", ["a"] * 6, jittered(plan, 6), np.ones(6))
    monkeypatch.setattr("hpcfield.jobs.stimulation._MOST_ROWS", 11)
    (folder / "study.toml").write_text(START + REGIONS + stimulation("day", "poses = 'a.csv'"))
    with pytest.raises(hpcfield.InputError, match="6 poses in 2 regions are over the limit"):
        hpcfield.plan(folder / "study.toml")
