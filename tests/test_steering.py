"""The currents of a coil array, against closed forms, SciPy's optimiser and a plain solve."""

import json

import numpy as np
import pytest
from cortex_maps import SITES_MM
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import hpcfield
from hpcfield.formats.coils import read_channels
from hpcfield.targeting.steering import currents_for_components, currents_for_magnitude

TARGET = {"centre_mm": SITES_MM[0], "radius_mm": 8}
NO_LIMITS = np.full(5, np.inf)
seeds = given(st.integers(0, 10**6))


@pytest.fixture(scope="module")
def subject(small_files):
    return hpcfield.Subject.load(small_files / "head.msh")


def problem(seed):
    rng = np.random.default_rng(seed)
    fields = rng.normal(size=(40, 5)) * rng.uniform(0.3, 3, 5)
    return fields.T @ fields, rng.normal(size=(3, 5)) * [[1], [1], [0.1]], rng


@seeds
def test_without_limits_the_closed_forms_hold(seed):
    energy, at_target, rng = problem(seed)
    spread = np.linalg.solve(energy, at_target.T)
    values, vectors = np.linalg.eigh(at_target @ spread)
    exact = 100 * spread @ vectors[:, -1] / values[-1]
    found = currents_for_magnitude(energy, at_target, 100, NO_LIMITS)
    assert np.linalg.norm(np.sign(found @ exact) * found - exact) < 1e-5 * np.linalg.norm(exact)
    wanted = rng.normal(0, 100, 2)
    exact = spread[:, :2] @ np.linalg.solve(at_target[:2] @ spread[:, :2], wanted)
    found = currents_for_components(energy, at_target[:2], wanted, NO_LIMITS)
    assert np.linalg.norm(found - exact) < 1e-6 * np.linalg.norm(exact)


@seeds
def test_with_limits_scipys_optimiser_agrees(seed):
    energy, at_target, rng = problem(seed)
    limits = rng.uniform(0.5, 1, 5)
    feasible = 0.9 * limits * np.sign(at_target[0])
    wanted = at_target @ feasible

    def by_scipy(constraint, start):
        return minimize(
            lambda x: x @ energy @ x / np.trace(energy),
            start,
            bounds=list(zip(-limits, limits, strict=True)),
            constraints={"type": "eq", "fun": constraint},
            options={"ftol": 1e-14, "maxiter": 1000},
        ).x

    found = currents_for_components(energy, at_target[:2], wanted[:2], limits)
    exact = by_scipy(lambda x: at_target[:2] @ x - wanted[:2], feasible)
    np.testing.assert_allclose(found, exact, atol=1e-4)
    size = np.linalg.norm(wanted)
    found = currents_for_magnitude(energy, at_target, size, limits)
    assert np.linalg.norm(at_target @ found) == pytest.approx(size, rel=1e-6)
    assert (np.abs(found) <= limits + 1e-12).all()
    tried = [
        by_scipy(lambda x: np.linalg.norm(at_target @ x) - size, start)
        for start in (feasible, *rng.uniform(-limits, limits, (6, 5)))
    ]
    reached = [x @ energy @ x for x in tried if np.linalg.norm(at_target @ x) > size * (1 - 1e-6)]
    assert found @ energy @ found <= min(reached) * (1 + 1e-4)


@pytest.mark.slow
def test_the_written_array_gives_the_wanted_field_in_a_plain_solve(
    cli, subject, small_files, tmp_path
):
    (tmp_path / "pose.csv").write_text("x_mm,y_mm,z_mm,angle_deg\n-45,-5,65,20\n")
    words = ["steer", small_files / "head.msh", "--coil=five-coil", "--target=-40,-15,55"]
    words += ["--roi-radius-mm=8", "--poses", tmp_path / "pose.csv", "--direction=0,1,0"]
    code, out, _ = cli(*words, "--wanted-v-per-m=60", "--out", tmp_path / "driven.toml", "--json")
    assert code == 0
    found = json.loads(out)
    goal = hpcfield.optimize(
        small_files / "head.msh", coil="figure8", target_mm=SITES_MM[0], roi_radius_mm=8,
        search_radius_mm=0, step_deg=90, estimate_error=False, out=tmp_path / "target.zarr",
    )  # fmt: skip
    field = subject.simulate(
        tmp_path / "driven.toml", tmp_path / "driven.csv", points=goal.point_mm
    )
    mean = goal["weight"].to_numpy() @ field["E"].to_numpy()[0]
    np.testing.assert_allclose(mean, found["mean_E"], atol=0.1)
    plane = field["matrix_mm"].to_numpy()[0, :3, :2]
    np.testing.assert_allclose(mean @ plane, 60 * plane[1] / np.linalg.norm(plane[1]), atol=0.1)
    assert field.attrs["warnings"] == []
    assert 0 < found["error"] < 0.1
    assert cli(*words, "--out", tmp_path / "driven.toml")[0] == 2
    assert "of the peak" in cli(*words)[1]


@pytest.mark.slow
def test_in_a_sphere_steering_moves_the_peak_to_the_target():
    sphere = hpcfield.Subject.load("sphere", estimate_error=False)
    pose = sphere.place([0, 0, 100])
    for offset in ((0, -12), (10, 8)):
        found = sphere.steer("five-coil", pose, target={"centre_mm": (*offset, 75)})
        assert found.attrs["value_v_per_m"] == pytest.approx(100, rel=1e-4)
        hottest = np.argsort(np.linalg.norm(found["E"], axis=1))[-200:]
        np.testing.assert_allclose(found["point_mm"][hottest, :2].mean("point"), offset, atol=4)


def test_a_field_beyond_the_limits_is_flagged_and_not_exceeded(subject):
    with pytest.warns(hpcfield.ResultWarning, match="within their limits"):
        found = subject.steer(
            "five-coil", subject.place([-45, -5, 65]), target=TARGET, limit_a_per_us=5
        )
    np.testing.assert_allclose(np.abs(found["didt_a_per_us"]), 5)
    assert found.attrs["value_v_per_m"] < 50


def test_each_stimulator_of_each_coil_is_a_channel(tmp_path):
    text = '[[coils]]\nfile = "five-coil"\n[[coils]]\nfile = "circular"\n'
    moved = "matrix_mm = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, -30]]\n"
    (tmp_path / "array.toml").write_text(text + moved)
    channels = read_channels(tmp_path / "array.toml")
    assert [channel.max_didt for channel in channels] == [150e6] * 5 + [None]
    heights = [each.positions[each.moments.any(axis=1), 2].mean() for each in channels]
    np.testing.assert_allclose(heights, -np.array([4, 7, 10, 13, 16, 34]) / 1000)


@pytest.mark.parametrize(
    ("coil", "angles", "keys", "message"),
    [
        ("figure8", 0, {}, "one channel"),
        ("five-coil", [0, 90], {}, "holds 2 poses"),
        ("five-coil", 0, {"limit_a_per_us": [1, 2]}, "has 2 values"),
        ("five-coil", 0, {"direction": (0.6, 0, -0.8)}, "into the head"),
    ],
)
def test_bad_requests_are_refused(subject, coil, angles, keys, message):
    with pytest.raises(hpcfield.InputError, match=message):
        subject.steer(coil, subject.place([-45, -5, 65], angle_deg=angles), target=TARGET, **keys)
