from dataclasses import replace

import numpy as np
import pytest
import xarray
from analytic import relative_error
from scipy.stats import norm
from studies import STUDY, assert_same_results, finish_times, write_study

import hpcfield
from hpcfield.anatomy.chart import disc
from hpcfield.anatomy.tissues import element_conductivity
from hpcfield.arrays import MM, from_mm
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.coil import PlacedCoil
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.targeting.conductivity import Surrogate, unit_samples
from hpcfield.targeting.geodesics import Geodesics
from hpcfield.targeting.placement import Errors, statistics
from hpcfield.targeting.pose_map import PoseMap
from hpcfield.targeting.space import circle

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


@pytest.fixture(scope="module")
def optimum(small_files, tmp_path_factory):
    out = tmp_path_factory.mktemp("optimum") / "o.zarr"
    settings = {"target_mm": (-35, -15, 55), "roi_radius_mm": 12, "search_radius_mm": 8}
    hpcfield.optimize(small_files / "head.msh", coil="figure8", step_deg=2, out=out, **settings)
    return out


def solved_values(head, optimum, poses):
    searched, coil = xarray.open_zarr(optimum).load(), BUILTIN_COILS["figure8"]()
    response = FemSolver(head).at(searched["point_mm"].to_numpy() * MM)
    fields = response.forward([PlacedCoil(coil, pose) for pose in from_mm(poses)])
    return np.linalg.norm(searched["weight"].to_numpy() @ fields, axis=1)


@pytest.mark.parametrize(
    "errors",
    [
        {},
        {"distribution": "gaussian", "lift_mm": 2, "tilt_deg": 4},
        {"position_mm": 0, "tilt_deg": 10},
    ],
)
def test_statistics_agree_with_direct_solves_of_the_sampled_poses(
    small_head, optimum, tmp_path, errors
):
    result = hpcfield.uncertainty(optimum, samples=256, out=tmp_path / "u", **errors).load()
    exact = solved_values(small_head, optimum, result["sample_matrix_mm"].to_numpy())
    best, robust = (result.attrs["findings"][name] for name in ("best", "robust"))
    assert relative_error(result["sample_value"].to_numpy(), exact) < 0.005
    assert abs(best["mean"] - exact.mean()) < best["mean_se"]
    assert best["std"] == pytest.approx(exact.std(ddof=1), rel=0.05)
    assert best["quantiles"]["0.05"] == pytest.approx(
        np.quantile(exact, 0.05), abs=0.15 * best["std"]
    )
    assert robust["mean"] >= max(best["mean"], result["mean"].max() - 1e-6)
    # The errors reach far beyond the 8 mm that were searched, and still every pose has its value.
    assert np.isfinite(result["quantiles"]).all()


def test_without_errors_the_mean_is_the_map(optimum, tmp_path):
    result = hpcfield.uncertainty(
        optimum, position_mm=0, angle_deg=0, samples=10, step_mm=1, out=tmp_path / "u"
    )
    searched = xarray.open_zarr(optimum)["value"].sel(angle_deg=result["angle_deg"])
    np.testing.assert_allclose(result["mean"], searched, atol=1e-5)
    assert result["std"].max() < 1e-6


def test_results_do_not_depend_on_the_workers(optimum, tmp_path):
    for name, cluster in {"one": {"workers": 1}, "two": {"workers": 2, "threads": 1}}.items():
        out = tmp_path / name / "u.zarr"
        hpcfield.uncertainty(
            optimum, samples=500, step_mm=1, robust="quantile", out=out, cluster=cluster
        )
    assert_same_results(tmp_path / "two", tmp_path / "one")


def test_errors_that_reach_too_far_are_refused(optimum, tmp_path):
    with pytest.raises(hpcfield.InputError, match="the errors reach"):
        hpcfield.uncertainty(optimum, distribution="gaussian", position_mm=30, out=tmp_path / "u")
    with pytest.raises(hpcfield.InputError, match="does not apply"):
        hpcfield.uncertainty(optimum, of="conductivity", tilt_deg=3, out=tmp_path / "u")


def test_geodesic_shifts_have_their_length_far_from_the_centre():
    def on_sphere(offsets):
        arcs = np.hypot(*offsets.T)[:, None] / 0.08
        return np.hstack([offsets * np.sinc(arcs / np.pi), 0.08 * np.cos(arcs)])

    cells, start = disc(45, 1), np.array([60 * MM, 36 * MM])
    shifts = Errors.drawn("uniform", (8 * MM, 0, 0, 0), 500, 0).shifts
    moved = Geodesics(cells, 2 * MM, on_sphere(2 * MM * cells), 8 * MM).moved(start, shifts)

    def error(offsets):
        arcs = 0.08 * np.arccos(on_sphere(offsets) @ on_sphere(start[None])[0] / 0.08**2)
        return relative_error(arcs, np.hypot(*shifts.T))

    assert error(moved) < 0.01 < 0.05 < error(start + shifts)


@pytest.mark.parametrize(
    ("distribution", "disc_share", "line_share"), [("uniform", 1 / 4, 1 / 3), ("gaussian", 1, 1)]
)
def test_errors_have_their_variances(distribution, disc_share, line_share):
    errors = Errors.drawn(distribution, (5, 4, 3, 2), 100_000, 1)
    found = [np.mean(each**2) for each in (errors.shifts, errors.turns, errors.lifts, errors.tilts)]
    np.testing.assert_allclose(
        found, [25 * disc_share, 16 * line_share, 9 * line_share, 4 * disc_share], 0.02
    )
    assert errors.lifts.min() >= 0


def test_standard_errors_match_the_scatter_between_repeats():
    found = statistics(np.random.default_rng(0).normal(2, 3, (2000, 2000)), (0.1,))
    np.testing.assert_allclose(
        found.mean(axis=0)[[0, 1, 3]], [2, 3, norm.ppf(0.1, 2, 3)], atol=0.01
    )
    np.testing.assert_allclose(found.mean(axis=0)[[2, 4]], found.std(axis=0)[[0, 3]], rtol=0.06)


def test_shares_of_a_known_function():
    samples = unit_samples(64, 3, 0)
    x, y, _ = (2 * samples - 1).T
    surrogate = Surrogate.fitted(samples, 2 * x + y + 3 * x * y)  # variances 4/3, 1/3 and 1
    np.testing.assert_allclose(
        surrogate.shares(), [[4 / 8, 1 / 8, 0], [7 / 8, 4 / 8, 0]], atol=1e-9
    )
    assert Surrogate.fitted(samples, np.random.default_rng(0).normal(size=64)).unexplained > 0.8


def test_conductivity_samples_are_direct_solves(cli, small_head, optimum, tmp_path):
    ranges = "--range=csf=1,2", "--range=4=0.0099,0.0101", "--range=grey_matter=0.2,0.4"
    code, text, _ = cli(
        "uncertainty",
        optimum,
        "--of=conductivity",
        "--samples=16",
        *ranges,
        "--out",
        tmp_path / "c",
    )
    assert code == 0
    assert "95 % within" in text
    result = xarray.open_zarr(tmp_path / "c").load()
    table = dict(zip(result["tag"].data, result["conductivity"].data[5], strict=True))
    head = replace(small_head, conductivity=element_conductivity(small_head.tags, table))
    pose = xarray.open_zarr(optimum)["best_matrix_mm"].to_numpy()
    assert result["value"][5] == pytest.approx(
        solved_values(head, optimum, pose[None])[0], rel=1e-4
    )
    assert result["share"].sel(tissue="bone") < 0.01
    assert result["share"].sum() == pytest.approx(1, abs=0.05)


def test_a_study_runs_every_stage_and_a_new_target_costs_no_solve(small_files, tmp_path):
    target = '[[targets]]\nname = "{}"\ncentre_mm = [{}, -15, 55]\nradius_mm = 12\n'
    text = STUDY + "[search]\nstep_mm = 5\nstep_deg = 10\n[uncertainty]\nsamples = 100\n"
    text += "[uncertainty.conductivity]\nsamples = 8\nranges = {csf = [1, 2]}\n"
    study = write_study(tmp_path, small_files, text=text + target.format("left", -35))
    names = [store.path.stem for store in hpcfield.run(study).stores if store.state == "complete"]
    assert names == ["basis", "sweep", "left", "left_field", "left_placement", "left_conductivity"]
    before = finish_times(tmp_path)
    study.write_text(study.read_text() + target.format("right", 35))
    assert hpcfield.run(study).complete
    assert before.items() < finish_times(tmp_path).items()
    assert hpcfield.verify(tmp_path / "results").complete


def test_a_maps_means_are_those_of_its_function():
    def function(offsets, angles):
        return (1 + offsets @ [[0.3], [-0.1]]) * (2 + np.sin(angles))

    rng, cells, angles = np.random.default_rng(0), disc(20, 1), circle(np.radians(2))
    offsets, maps = rng.uniform(-3, 3, (5, 2)), rng.uniform(0, 1, (5, 2, 2))
    shifts, turns = rng.uniform(0, 2, (50, 2)), rng.uniform(-0.1, 0.8, 40)
    grid = PoseMap.of(0.5, cells, function(0.5 * cells, angles))
    exact = [
        np.mean([function(offset + shifts @ matrix, angles + turn) for turn in turns], axis=(0, 1))
        for offset, matrix in zip(offsets, maps, strict=True)
    ]
    np.testing.assert_allclose(grid.means(offsets, maps, shifts, turns), exact, atol=1e-3)


@pytest.mark.parametrize("count", [12, 16, 180])
def test_a_map_is_sampled_linearly_and_round_the_circle(count):
    rng = np.random.default_rng(count)
    cells, own_angles = disc(9, 1), circle(2 * np.pi / count)
    curves, slopes = rng.random((count, 3)), rng.uniform(-0.1, 0.1, (2, 3))
    grid = PoseMap.of(0.5, cells, (1 + 0.5 * cells @ slopes)[:, None] * curves)
    offsets, terms = rng.uniform(-2, 2, (200, 2)), rng.random((200, 3))
    angles, turns = rng.uniform(-np.pi, np.pi, 7), rng.uniform(-7, 7, 200)
    turned = angles[:, None] + turns
    parts = [np.interp(turned, own_angles, curve, period=2 * np.pi) for curve in curves.T]
    exact = np.sum(np.stack(parts, axis=-1) * (1 + offsets @ slopes) * terms, axis=-1)
    np.testing.assert_allclose(grid.sample(offsets, angles, turns, terms), exact, atol=1e-5)
    assert np.isnan(grid.sample(offsets + 9, angles, turns, terms)).all()
