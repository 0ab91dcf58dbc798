"""What saves time or space must leave results as they are, or within their stated error."""

import numpy as np
import pytest
import xarray
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from studies import assert_same_results, write_study

import hpcfield
from hpcfield.anatomy.chart import Chart, disc
from hpcfield.arrays import A_PER_US, MM
from hpcfield.bases import modes
from hpcfield.bases.huygens import HuygensSurfaces, functional_values
from hpcfield.bases.realtime import Frames
from hpcfield.coils.poses import lifted, turned
from hpcfield.formats.coils import read_coil
from hpcfield.jobs import basis as basis_job
from hpcfield.jobs import modes as modes_job
from hpcfield.jobs.optimize import OptimizeJob
from hpcfield.solvers.contract import Currents
from hpcfield.solvers.fem.solver import FemResponse, FemSolver
from hpcfield.store.store import Store
from hpcfield.targeting import search
from hpcfield.targeting.candidates import Candidates
from hpcfield.targeting.objective import Goal
from hpcfield.targeting.reciprocity import from_solves
from hpcfield.targeting.thinning import thinned_currents

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

SEARCH = """
[cohort]
participants = "participants.tsv"

[coil]
file = "figure8"

[search]
search_radius_mm = 8
step_mm = 4
step_deg = 30
"""
TARGETS = [
    f'[[targets]]\nname = "{name}"\ncentre_mm = {centre}\nradius_mm = 12\nobjective = "{kind}"\n'
    for name, centre, kind in [
        ("left", [-35, -15, 55], "magnitude"),
        ("right", [35, -15, 55], "normal"),
        ("near", [-30, -10, 58], "magnitude"),
    ]
]


@pytest.mark.slow
def test_targets_share_one_block_and_get_the_results_that_they_get_alone(
    small_files, tmp_path, monkeypatch
):
    blocks = []
    adjoint = FemResponse.adjoint

    def counted(self, functionals, slack=0):
        blocks.append(len(functionals))
        return adjoint(self, functionals, slack)

    monkeypatch.setattr(FemResponse, "adjoint", counted)
    hpcfield.run(write_study(tmp_path / "all", small_files, text=SEARCH + "".join(TARGETS)))
    assert blocks == [3 + 4 + 3]
    for count in (1, 2, 3):  # A target that is added later is solved alone.
        text = SEARCH + "".join(TARGETS[:count])
        hpcfield.run(write_study(tmp_path / "each", small_files, text=text))
    assert len(blocks) == 4
    assert_same_results(tmp_path / "all/results", tmp_path / "each/results")


def test_a_slightly_wider_map_needs_no_new_table_and_keeps_its_tolerance(
    small_files, tmp_path, monkeypatch
):
    settings = {"target_mm": (-35, -15, 55), "roi_radius_mm": 12, "search_radius_mm": 8}
    out = tmp_path / "o.zarr"
    hpcfield.optimize(small_files / "head.msh", coil="figure8", step_deg=30, out=out, **settings)
    store = Store(out)
    landscape = OptimizeJob.recorded(store).landscape(store)
    tables = []
    tabulated = search.ReciprocalField
    monkeypatch.setattr(
        search, "ReciprocalField", lambda *given: tables.append(1) or tabulated(*given)
    )
    angles = landscape.space.angles
    for radius_mm, table_count in ((8, 1), (17, 1), (30, 2)):
        found = landscape.map(4 * MM * disc(radius_mm, 4), radius_mm * MM)
        assert len(tables) == table_count
        frames = found.frames.repeat(len(angles), axis=0)
        poses = lifted(turned(frames, np.tile(angles, len(found.frames))), found.lifts.ravel())
        exact = landscape.objective(landscape.search().exact(poses))
        error = np.abs(found.values.ravel() - exact).max() / exact.max()
        assert error < 2 * landscape.space.tolerance


@pytest.fixture(scope="module")
def bent_search(small_head):
    """A target's currents, a bent coil, and many of its poses above the target."""
    centre = np.array([-35, -15, 55]) * MM
    goal = Goal("magnitude", centre[None], np.ones(1), np.zeros((1, 3)), np.zeros(1))
    scalp = small_head.scalp
    (currents,) = from_solves([goal], FemSolver(small_head), HuygensSurfaces.of(scalp))
    coil = read_coil("double-cone")
    candidates = Candidates(scalp, Chart(scalp, centre, 30 * MM), coil, 4 * MM, 0, 10 * MM)
    rng = np.random.default_rng(0)
    frames = candidates.frames(rng.uniform(-20, 20, (7000, 2)) * MM)
    poses, _ = candidates.poses(frames, rng.uniform(0, 2 * np.pi, len(frames)))
    return currents, coil, poses


def test_thinned_currents_give_the_values_of_all(bent_search):
    currents, coil, poses = bent_search
    thinned = thinned_currents(currents, coil, poses, 4e-4)
    assert len(thinned.positions) < len(currents.positions) / 5
    didt = np.full(len(poses), A_PER_US)
    exact, found = (functional_values(each, coil, poses, didt) for each in (currents, thinned))
    largest = np.linalg.norm(exact, axis=1).max()
    assert np.linalg.norm(found - exact, axis=1).max() < 1e-3 * largest


def test_currents_stay_whole_if_fewer_miss_the_tolerance_or_do_not_pay(bent_search):
    currents, coil, poses = bent_search
    assert thinned_currents(currents, coil, poses, 1e-8) is currents
    assert thinned_currents(currents, coil, poses[:100], 0.1) is currents


@given(st.integers(0, 2**32), st.floats(1e-4, 1e-2))
def test_rounded_modes_change_a_field_by_the_wanted_error(seed, error):
    rng = np.random.default_rng(seed)
    mixtures = rng.normal(size=(40, 12)) * 0.7 ** np.arange(12)
    fields = np.tensordot(mixtures, rng.normal(size=(12, 500, 3)), 1).astype(np.float32)
    products = modes.gram(fields)
    mixing = modes.mixing_matrix(products, 40, 12, None, equalise=True)
    exact = modes.combine(mixing, fields)
    rounded = exact.copy()
    modes.round_modes(rounded, modes.rounding_steps(mixing, products, 500, error))
    changes = np.tensordot(products @ mixing.T, rounded - exact, 1)
    relative = np.linalg.norm(changes, axis=(1, 2)) / np.linalg.norm(fields, axis=(1, 2))
    assert 0.6 * error < np.sqrt(np.mean(relative**2)) < 1.5 * error


@pytest.mark.parametrize("solver", ["fem", pytest.param("bem", marks=pytest.mark.slow)])
def test_a_rough_basis_is_smaller_and_as_right_as_it_says(
    small_files, tmp_path, monkeypatch, solver
):
    inside = np.loadtxt(small_files / "points.csv", delimiter=",", skiprows=1)
    np.save(tmp_path / "points.npy", np.vstack([inside, [0, 0, 300]]))
    head = small_files / "head.msh"
    given = {"points": tmp_path / "points.npy", "rank": 96, "solver": solver}
    fine = hpcfield.basis(head, out=tmp_path / "fine", **given)
    monkeypatch.setattr(modes_job, "_FEWEST_ROUGH_POINTS", 1)
    rough = hpcfield.basis(head, out=tmp_path / "rough", **given)

    def size(name):
        return sum(path.stat().st_size for path in (tmp_path / name / "modes").iterdir())

    assert size("rough") < 0.5 * size("fine")
    stored = xarray.open_zarr(tmp_path / "rough")["modes"].to_numpy()
    assert stored.dtype == np.float32
    assert np.isnan(stored[:, -1]).all()
    flat = stored[:, :-1].reshape(96, -1)
    np.testing.assert_allclose(np.linalg.norm(flat, axis=1), 1, atol=0.02)
    assert rough["error"].mean() < 1.15 * fine["error"].mean()

    posed = {"coil": "figure8", "poses": small_files / "poses.csv"}
    swept = hpcfield.sweep(tmp_path / "rough", out=tmp_path / "swept", **posed)
    solved = hpcfield.simulate(
        head, points=given["points"], solver=solver, out=tmp_path / "solved", **posed
    )
    found, exact = (each["E"].to_numpy()[:, :-1] for each in (swept, solved))
    errors = np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
    assert errors.mean() < 1.2 * rough["error"].mean()
    assert errors.max() < rough["error"].max()


@pytest.mark.parametrize(("fewest_cells", "mean_error"), [(None, 0.01), (1, 0.1)])
def test_many_points_in_a_small_region_get_a_precise_basis_and_break_no_rough_one(
    small_files, tmp_path, monkeypatch, fewest_cells, mean_error
):
    centre = np.loadtxt(small_files / "points.csv", delimiter=",", skiprows=1)
    centre = centre[centre[:, 2].argmax()]
    np.save(tmp_path / "points.npy", centre + np.random.default_rng(0).uniform(-3, 3, (2000, 3)))
    monkeypatch.setattr(modes_job, "_FEWEST_ROUGH_POINTS", 1)
    if fewest_cells:
        monkeypatch.setattr(modes_job, "_FEWEST_ROUGH_CELLS", fewest_cells)
    given = {"points": tmp_path / "points.npy", "rank": 96, "out": tmp_path / "basis"}
    found = hpcfield.basis(small_files / "head.msh", **given)
    assert ("rounding_step" in found) == bool(fewest_cells)
    assert found["error"].mean() < mean_error


def test_no_mode_is_rounded_to_nothing():
    rng = np.random.default_rng(0)
    mixtures = rng.normal(size=(40, 12)) * 0.4 ** np.arange(12)
    fields = np.tensordot(mixtures, rng.normal(size=(12, 500, 3)), 1).astype(np.float32)
    products = modes.gram(fields)
    mixing = modes.mixing_matrix(products, 40, 12, None, equalise=True)
    rounded = modes.combine(mixing, fields)
    modes.round_modes(rounded, modes.rounding_steps(mixing, products, 500, 0.01))
    assert np.linalg.eigvalsh(modes.gram(rounded)).min() > 0.7


def test_rounded_modes_get_the_weights_that_fit_best(small_files, tmp_path, monkeypatch):
    monkeypatch.setattr(modes_job, "_FEWEST_ROUGH_POINTS", 1)
    monkeypatch.setattr(basis_job, "_ROUNDING", 0.05)
    head, points = small_files / "head.msh", small_files / "points.csv"
    rough = hpcfield.basis(head, points=points, rank=32, out=tmp_path / "rough")
    posed = {"coil": "figure8", "poses": small_files / "poses.csv"}
    swept = hpcfield.sweep(tmp_path / "rough", out=tmp_path / "swept", **posed)["E"].to_numpy()
    exact = hpcfield.simulate(head, points=points, out=tmp_path / "solved", **posed)["E"].to_numpy()
    flat = rough["modes"].to_numpy().reshape(32, -1)
    weights = np.linalg.lstsq(flat.T, exact.reshape(len(exact), -1).T)[0]
    assert relative_error(swept, (weights.T @ flat).reshape(exact.shape)) < 2e-3


def test_real_time_frames_keep_the_fields_of_rounded_modes_and_not_their_noise(bent_search):
    currents, coil, poses = bent_search
    rng = np.random.default_rng(0)
    currents = Currents(
        currents.positions, currents.moments @ rng.normal(size=(3, 64)).astype("f4")
    )
    exact = np.tensordot(rng.normal(size=(64, 6)), rng.normal(size=(6, 500, 3)), 1).astype("f4")
    steps = np.full(64, 2.0**-5, np.float32)
    rounded = exact.copy()
    modes.round_modes(rounded, steps)
    points = rng.normal(size=(500, 3))

    def frames(values, rounding):
        return Frames(coil, currents, points, lambda rows: values[:, rows], rounding)

    clean = frames(exact, 0 * steps)
    found = frames(rounded, modes.ERROR_PER_STEP * steps)
    assert found._patches.nbytes < frames(rounded, 0 * steps)._patches.nbytes / 2
    assert relative_error(found(poses[0], A_PER_US), clean(poses[0], A_PER_US)) < 0.01
