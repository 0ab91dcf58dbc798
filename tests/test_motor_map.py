"""Motor maps: the fit, the hot spot, and the files of a session."""

import json

import numpy as np
import pandas
import pytest
import xarray
from cortex_maps import SITES_MM, mapping_poses, session_table, true_meps
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import hpcfield
from hpcfield.analysis.sigmoids import fit_sigmoids
from hpcfield.arrays import from_mm
from hpcfield.formats.navigators.brainsight import brainsight_file
from hpcfield.formats.navigators.localite import localite_file

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")
PULSES = 120


@pytest.fixture(scope="module")
def subject(small_files):
    return hpcfield.Subject.load(small_files / "head.msh")


@pytest.fixture(scope="module")
def session(subject, small_basis):
    """The planted point, the poses, the fields at that point by solves, and noisy MEPs."""
    points = xarray.open_zarr(small_basis)["point_mm"].to_numpy()
    spot = points[np.linalg.norm(points - SITES_MM[0], axis=1).argmin()]
    rng = np.random.default_rng(0)
    poses = mapping_poses(subject, spot, PULSES, rng)
    fields = np.linalg.norm(subject.simulate("figure8", poses, points=spot)["E"][:, 0], axis=1)
    meps = true_meps(fields, np.median(fields)) * rng.lognormal(0, 0.3, PULSES)
    return spot, poses, fields, meps


@pytest.fixture
def mapped(subject, small_basis):
    def findings(poses, **keys):
        found = subject.motor_map("figure8", poses, basis=small_basis, resamples=40, **keys)
        return found.attrs["findings"] | {"warnings": " ".join(found.attrs["warnings"])}

    return findings


@given(st.integers(0, 10**6))
def test_the_fit_is_as_good_as_scipys_from_the_true_curve(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(200)
    true = [rng.normal(), rng.uniform(1, 5), rng.uniform(0.2, 0.8), rng.uniform(5, 30)]

    def curve(low, rise, middle, slope):
        return low + rise / (1 + np.exp(-slope * (x - middle)))

    y = curve(*true) + rng.normal(0, 0.3, 200)
    residuals = least_squares(lambda p: curve(*p) - y, true).fun
    found = fit_sigmoids(np.array([x, 1 - x]), y).r_squared
    assert found[0] == pytest.approx(1 - residuals.var() / y.var(), abs=1e-4)
    assert found[1] == 0


def test_a_planted_spot_and_its_threshold_are_found(subject, session, mapped):
    spot, poses, fields, meps = session
    found = mapped(poses, meps=meps)
    hot_spot = found["hot_spot"]
    assert np.linalg.norm(hot_spot["point_mm"] - spot) <= min(5, hot_spot["radius_95_mm"] + 1e-6)
    tried = np.linspace(0, fields.max(), 10_000)
    threshold = np.interp(50, true_meps(tried, np.median(fields)), tried)
    assert hot_spot["threshold_v_per_m"] == pytest.approx(threshold, rel=0.04)
    low, high = hot_spot["threshold_95_v_per_m"]
    assert low < hot_spot["threshold_v_per_m"] < high
    best = found["best"]
    at_best = subject.simulate("figure8", best["matrix"], points=hot_spot["point_mm"])["E"]
    assert best["value"] == pytest.approx(np.linalg.norm(at_best), rel=0.01)
    assert best["value"] > 0.98 * (fields / poses.didt_a_per_us).max()
    didt = best["motor_threshold"]["didt_a_per_us"]
    assert didt * best["value"] == pytest.approx(hot_spot["threshold_v_per_m"])
    linear = mapped(poses, meps=meps, scale="linear")["hot_spot"]
    assert np.linalg.norm(linear["point_mm"] - spot) < 8


def test_shuffled_meps_give_a_warning_and_no_spot(session, mapped):
    _, poses, _, meps = session
    for seed in range(3):
        found = mapped(poses, meps=np.random.default_rng(seed).permutation(meps))
        assert (found["hot_spot"], found["best"]) == (None, None)
        assert "no hot spot" in found["warnings"]


def test_pulses_at_one_pose_leave_the_spot_uncertain(subject, session, mapped):
    didt = np.linspace(40, 120, PULSES)
    poses = subject.place(session[0], didt_a_per_us=didt)
    meps = true_meps(didt, 80) * np.random.default_rng(0).lognormal(0, 0.3, PULSES)
    assert "the hot spot is uncertain" in mapped(poses, meps=meps)["warnings"]


def test_the_command_maps_a_head_and_counts_what_it_leaves_out(cli, small_files, session, tmp_path):
    spot, poses, _, meps = session
    table = session_table(poses, meps).assign(tracked=np.arange(PULSES) >= 3)
    table.loc[[2, 10], "mep_uv"] = np.nan
    table.to_csv(tmp_path / "session.csv", index=False)
    words = ["motor-map", small_files / "head.msh", "--coil=figure8", "--resamples=20"]
    words += ["--poses", tmp_path / "session.csv", "--out", tmp_path / "map.zarr"]
    code, out, _ = cli(*words, "--json")
    assert code == 0
    found = json.loads(out)
    assert (found["pulses"], found["untracked"], found["without_mep"]) == (PULSES - 4, 3, 1)
    assert np.linalg.norm(found["hot_spot"]["point_mm"] - spot) < 8
    assert 0 < found["error"] < 0.3
    store = xarray.open_zarr(tmp_path / "map.zarr")
    assert store["r_squared"].max() == pytest.approx(found["hot_spot"]["r_squared"], rel=1e-5)
    assert "3 untracked" in cli(*words)[1]
    assert len(pandas.read_csv(tmp_path / "map.zarr/best.csv")) == 1


def test_navigators_files_give_their_own_meps(session, mapped, tmp_path):
    _, poses, _, meps = session
    expected = mapped(poses, meps=meps)["hot_spot"]
    matrices = from_mm(poses.matrix_mm)
    lines = brainsight_file(poses.names, matrices).decode().splitlines()
    top = lines[:-PULSES]
    top[-1] = top[-1].replace("Target Name", "Sample Name")
    top[-1] += "\tStim. Power\tEMG Peak-to-peak 1\tEMG Peak-to-peak 2"
    rows = zip(lines[-PULSES:], poses.didt_a_per_us, meps, strict=True)
    samples = [f"{line}\t{didt / 2}\t5\t{mep}" for line, didt, mep in rows]
    (tmp_path / "brainsight.txt").write_text("\n".join(top + samples))
    with pytest.raises(hpcfield.InputError, match="EMG channels are 1, 2"):
        mapped(tmp_path / "brainsight.txt")
    brainsight = mapped(tmp_path / "brainsight.txt", channel=2, max_didt_a_per_us=200)

    cells = localite_file(poses.names, matrices).decode().split("<Matrix4D")[1:]
    markers = [
        f'<TriggerMarker set="true"><ResponseValues><Value key="valueA" response="{didt}"/><Value '
        f'key="response" response="{mep}"/></ResponseValues><Matrix4D{text.split(">")[0]}>'
        "</TriggerMarker>"
        for text, didt, mep in zip(cells, poses.didt_a_per_us, meps, strict=True)
    ]
    for day, part in enumerate((markers[:50], markers[50:])):
        text = f'<TriggerMarkerList coordinateSpace="RAS">{"".join(part)}</TriggerMarkerList>'
        (tmp_path / f"{day}.xml").write_text(text)
    for found in (brainsight, mapped([tmp_path / "0.xml", tmp_path / "1.xml"])):
        for name in ("point_mm", "threshold_v_per_m"):
            assert found["hot_spot"][name] == pytest.approx(expected[name], rel=1e-3)


def test_without_intensities_there_is_no_threshold(session, mapped):
    _, poses, _, meps = session
    found = mapped(session_table(poses, meps).drop(columns="didt_a_per_us"))
    assert found["hot_spot"]["threshold_v_per_m"] is None
    assert "give no intensity" in found["warnings"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda meps: {"meps": meps[1:]}, "it has 119 MEPs, and there are 120 pulses"),
        (lambda meps: {"meps": meps / 1000}, "they are in mV"),
        (lambda meps: {"meps": -meps}, "line 2, column mep_uv: .* is negative"),
        (lambda meps: {"meps": 0 * meps + 100}, "every MEP is 100"),
        (lambda meps: {"meps": np.where(meps > np.sort(meps)[-11], meps, np.nan)}, "only 10"),
        (lambda meps: {"meps": meps, "didt_a_per_us": 80}, "intensities that differ"),
        (lambda meps: {}, "holds no MEPs"),
    ],
)
def test_bad_sessions_are_refused(session, mapped, change, message):
    with pytest.raises(hpcfield.InputError, match=message):
        mapped(session[1], **change(session[3]))


def test_a_bad_mep_stops_only_the_map(subject, session, mapped):
    table = session_table(session[1], "1.2 mV")
    assert len(subject.place(table)) == PULSES
    with pytest.raises(hpcfield.InputError, match=r"line 2, column mep_uv: '1\.2 mV' is not a"):
        mapped(table)
