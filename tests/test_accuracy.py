"""The estimate of the numerical error, and refinement to an accuracy."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from analytic import relative_error

import hpcfield
from hpcfield.analysis.regional import Patch
from hpcfield.anatomy.bisection import refined
from hpcfield.arrays import A_PER_US, MM, from_mm, in_mm
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.points import write_points
from hpcfield.formats.poses import write_poses
from hpcfield.model.coil import windings_of
from hpcfield.model.goals import GoalInput
from hpcfield.model.numerical_error import mean_errors
from hpcfield.model.stimulation_error import at_level, refined_errors
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.regions import RegionTable
from hpcfield.solvers.fem.adaptive import refine
from hpcfield.solvers.fem.second_order import SecondOrderSolver
from hpcfield.solvers.quantities import PointFields
from hpcfield.store.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

CENTRE_MM = (-38, -12, 58)
COIL = windings_of("figure8")
SEARCH = {"search_radius_mm": 4, "step_mm": 4, "step_deg": 30}


def converged(head):
    """Second order everywhere, on edges of 1.2 mm round the centre."""

    def size_at(places):
        distances = np.linalg.norm(places - np.array(CENTRE_MM) * MM, axis=1)
        return 1.2 * MM + 0.4 * np.maximum(distances - 9 * MM, 0)

    return SecondOrderSolver(refined(head, size_at, np.inf))


@pytest.fixture(scope="module")
def exact(small_head):
    return converged(small_head)


@pytest.fixture(scope="module")
def subject(small_files):
    return hpcfield.Subject.load(small_files / "head.msh")


@pytest.fixture(scope="module")
def poses(subject):
    return from_mm(subject.place(CENTRE_MM, angle_deg=[0, 45, 90, 135]).matrix_mm)


@pytest.fixture(scope="module")
def points(small_head):
    """Even samples of the grey matter within 8 mm of the centre, made without the elements."""
    steps = np.arange(-8, 8, 0.3)
    offsets = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    inside = (offsets[np.linalg.norm(offsets, axis=1) <= 8] + CENTRE_MM) * MM
    return inside[small_head.tags_at(inside) == 2]


@pytest.fixture(scope="module")
def fields(exact, poses, points):
    return exact.at(points).forward([PlacedCoil(COIL, pose) for pose in poses])


def samples(subject, radius_mm=8, **how):
    table = RegionTable(centre_mm=CENTRE_MM, radius_mm=radius_mm)
    locator = GoalInput(target=table).locator(subject.anatomy, subject.anatomy.scalp)
    return locator.samples(table, "the region", **how)


def point_errors(found, fields):
    return np.array([relative_error(*pair) for pair in zip(found, fields, strict=True)])


def test_the_estimate_of_means_covers_their_error_closely(subject, poses, fields):
    region = samples(subject)
    lost = np.full((1, 4, 4), np.nan)
    regions = [samples(subject, 70), region]
    errors = mean_errors(subject.solving, COIL, np.vstack([poses, lost]), regions)
    assert np.isnan(errors.mean_magnitude[-1]).all()
    assert np.isnan(errors.component).all()
    assert (errors.mean_magnitude[:-1, 0] > 0).all()

    found = subject.solving.solver().at(region.points).forward([PlacedCoil(COIL, p) for p in poses])
    magnitudes = np.linalg.norm(found, axis=2) @ region.weights
    vectors = np.linalg.norm(region.weights @ found, axis=1)
    for estimate, ratio in (
        (errors.mean_magnitude, magnitudes / np.linalg.norm(fields, axis=2).mean(axis=1)),
        (errors.vector_mean, vectors / np.linalg.norm(fields.mean(axis=1), axis=1)),
    ):
        true = np.abs(ratio - 1)
        assert (estimate[:-1, 1] >= true).all()
        assert estimate[:-1, 1].mean() < 3 * true.mean()


def test_regions_are_refined_to_the_accuracy(subject, poses, fields):
    region = samples(subject, by_share=True)
    patches = [Patch(region.points, region.weights, np.empty((0, 3)), np.nan)]
    pulses = [PlacedCoil(COIL, pose, 2 * A_PER_US) for pose in poses]
    options = AccuracyOptions(accuracy=0.005)
    level, errors = refined_errors(subject.solving, pulses, patches, options)
    assert errors.max() <= 0.005
    found = at_level(subject.solving, patches, level).solver().at(region.points).forward(pulses)
    means = np.linalg.norm(found, axis=2) @ region.weights
    np.testing.assert_allclose(means, 2 * np.linalg.norm(fields, axis=2).mean(axis=1), rtol=0.005)


def test_simulate_estimates_its_error_and_refines(subject, poses, points, fields):
    given = {"poses": in_mm(poses), "points": points[::9] / MM}
    plain = subject.simulate("figure8", **given)
    true = point_errors(plain["E"].to_numpy(), fields[:, ::9])
    np.testing.assert_allclose(plain["error"], true, rtol=0.3)
    assert true.min() > 0.04

    finer = subject.simulate("figure8", accuracy=0.02, **given)
    assert finer["error"].max() <= 0.02
    assert point_errors(finer["E"].to_numpy(), fields[:, ::9]).max() < 0.02
    np.testing.assert_array_equal(subject.simulate("figure8", **given)["E"], plain["E"])


def test_lone_points_are_refined_too(small_head, poses, points, fields):
    sources = [PlacedCoil(COIL, pose) for pose in poses]
    for row in np.random.default_rng(0).choice(len(points), 3):
        found = refine(small_head, sources, PointFields(points[[row]]), 0.02, 2e9)
        assert point_errors(found.fields, fields[:, [row]]).max() < 0.02


@pytest.mark.slow
def test_an_anisotropic_head_is_refined_too(small_head, poses, points, fields):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    shapes = np.where(small_head.tags[:, None, None] < 3, turn * [0.4, 1, 3] @ turn.T, np.eye(3))
    head = replace(small_head, conductivity=small_head.conductivity[:, None, None] * shapes)
    sources = [PlacedCoil(COIL, poses[0])]
    wanted = converged(head).at(points[::9]).forward(sources)
    found = refine(head, sources, PointFields(points[::9]), 0.02, 2e9)
    assert relative_error(wanted, fields[:1, ::9]) > 0.05
    assert relative_error(found.fields, wanted) < 0.02


def test_an_optimum_has_its_error_and_is_refined(small_files, exact, points, tmp_path, cli):
    def run(name, *flags):
        status, out, _ = cli(
            "optimize", small_files / "head.msh", "--coil", "figure8", "--out", tmp_path / name,
            "--target", ",".join(map(str, CENTRE_MM)), "--roi-radius-mm", 8, "--json",
            "--search-radius-mm", 4, "--step-mm", 4, "--step-deg", 30, *flags,
        )  # fmt: skip
        assert status == 0
        best = json.loads(out)["best"]
        (field,) = exact.at(points).forward([PlacedCoil(COIL, from_mm(np.array(best["matrix"])))])
        return best, abs(best["value"] / np.linalg.norm(field.mean(axis=0)) - 1)

    plain, true = run("plain")
    assert true <= plain["error"] < 2 * true
    silent, _ = run("silent", "--no-estimate-error")
    assert "error" not in silent
    assert silent["value"] == plain["value"]
    finer, true = run("finer", "--accuracy", 0.005)
    assert true < 0.005
    assert 0 < finer["error"] <= 0.005

    subject = hpcfield.Subject.load(small_files / "head.msh")
    for stored, accuracy in ((plain, None), (finer, 0.005)):
        best = subject.optimize(
            "figure8", target_mm=CENTRE_MM, roi_radius_mm=8, accuracy=accuracy, **SEARCH
        )
        assert best.value == pytest.approx(stored["value"], rel=1e-3)
        assert best.error == pytest.approx(stored["error"], rel=0.05)


@pytest.mark.parametrize("gigabytes", [0.01, 0.06, 0.09])
def test_a_limit_on_memory_ends_refinement_with_the_error_reached(
    small_files, poses, points, fields, tmp_path, cli, gigabytes
):
    write_points(tmp_path / "points.csv", points[::9])
    write_poses(tmp_path / "p.csv", ["p"], poses[:1], np.array([A_PER_US]))
    status, out, _ = cli(
        "simulate", small_files / "head.msh", "--coil", "figure8", "--poses", tmp_path / "p.csv",
        "--points", tmp_path / "points.csv", "--out", tmp_path / "out", "--json",
        "--accuracy", 0.002, "--refinement-gb", gigabytes,
    )  # fmt: skip
    printed = json.loads(out)
    assert status == 0
    assert f"was not reached; the error is about {printed['error']:.2%}" in printed["warnings"][-1]
    true = relative_error(Store(tmp_path / "out").read("E"), fields[:1, ::9])
    assert 0.7 * true < printed["error"] < 3 * true


def test_what_cannot_be_refined_is_refused(small_files, small_basis, tmp_path):
    search = {"coil": "figure8", "target_mm": CENTRE_MM, "out": tmp_path / "out", "accuracy": 0.01}
    with pytest.raises(hpcfield.InputError, match="basis solves nothing"):
        hpcfield.optimize(small_basis, **search)
    with pytest.raises(hpcfield.InputError, match="bem does not refine"):
        hpcfield.optimize(small_files / "head.msh", solver="bem", **search)
    with pytest.raises(hpcfield.InputError, match="accuracy is 2"):
        hpcfield.Subject.load("sphere", accuracy=2)
    assert not (tmp_path / "out").exists()


def test_a_solver_without_an_estimate_gives_none(small_files, poses):
    subject = hpcfield.Subject.load(small_files / "head.msh", solver="fem2")
    errors = mean_errors(subject.solving, COIL, poses, [samples(subject)])
    assert np.isnan(errors.mean_magnitude).all()


@pytest.mark.slow
def test_a_study_tabulates_errors_and_plans_for_refinement(small_files, tmp_path):
    def study(name, text):
        path = tmp_path / f"{name}.toml"
        path.write_text(
            f'out = "{name}"\n[cohort]\nheads = "{small_files}/*.msh"\n[coil]\nfile = "figure8"\n'
            f'[[targets]]\nname = "T"\ncentre_mm = {list(CENTRE_MM)}\nradius_mm = 8\n'
            f"[search]\nsearch_radius_mm = 4\nstep_mm = 4\nstep_deg = 30\n{text}\n"
        )
        return path

    def row(path):
        assert hpcfield.run(path, progress=False).complete
        (found,) = csv.DictReader((path.with_suffix("") / "summary.csv").read_text().splitlines())
        names = ("value_v_per_m", "numerical_error", "region_mean_v_per_m", "region_mean_error")
        return [float(found[name]) for name in names]

    plain = study("plain", "")
    finer = study("finer", "accuracy = 0.005")
    assert hpcfield.plan(finer).seconds > hpcfield.plan(plain).seconds
    value, error, mean, mean_error = row(finer)
    assert max(error, mean_error) <= 0.005
    page = (tmp_path / "finer/report.html").read_text()
    assert f"<td>{value:.3f}</td><td>{error:.1%}</td>" in page
    assert "numerical error within 0.5 %" in page
    for path in (plain, study("basis", "[basis]\nrank = 64")):
        rough_value, error, rough_mean, mean_error = row(path)
        assert abs(rough_mean / mean - 1) < mean_error + 0.005 < 0.12
        assert abs(rough_value / value - 1) < error + 0.01
        # The field is nearly uniform, so the two means differ only by the error of the basis.
        of_basis = abs(rough_value / rough_mean - 1)
        assert error - of_basis == pytest.approx(mean_error, abs=0.005)
