"""The direct solver against dense LU and the iterative solver, and its factor as a store."""

import os
import shutil
import signal

import numpy as np
import psutil
import pytest
import xarray
from analytic import relative_error
from studies import finish_times, matching, start, wait_for, write_study

import hpcfield
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.engine.clusters import sizing
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.model.solvers import Lu
from hpcfield.solvers.bem.blocks import block_zeros
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.solvers.fmm_lu import levels
from hpcfield.solvers.fmm_lu.factorisation import eliminations
from hpcfield.solvers.fmm_lu.matrix import Matrix
from hpcfield.solvers.fmm_lu.panel import Panel
from hpcfield.solvers.fmm_lu.skeleton import precision
from hpcfield.solvers.fmm_lu.substitution import substitute
from hpcfield.solvers.fmm_lu.updates import State
from hpcfield.store.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


@pytest.fixture(scope="module")
def body():
    """A folded ellipsoid's operator, and its dense matrix in float64."""
    operator = BemSolver(make_head(phantom(1, divisions=5))).operator
    centres, roots = operator.facets.centres, operator.roots.astype(float)
    dense = operator.near.toarray() + np.outer(operator.drain.astype(float), roots)
    for row, direction in enumerate(operator.directions):
        apart = centres - centres[row]
        dense[row] += apart @ direction * roots / np.linalg.norm(apart, axis=1).clip(1e-9) ** 3
    return operator, dense


def factored(operator, tolerance, stored=lambda panel: panel):
    matrix, panels = Matrix.of(operator), []
    count = len(matrix.centres)
    for place in levels.schedule(count, levels.count_levels(matrix.centres) + 1):
        state = State(count, panels[: place.earlier])
        boxes = levels.at(matrix.centres, place.depth).boxes(state.active, place)
        steps = eliminations(matrix, state, boxes, tolerance)
        panels.append(stored(Panel.of(steps, precision(tolerance))))
    return panels


def test_panels_without_norms_serve_and_show_that_skipped_updates_are_negligible(body):
    def as_first_released(panel):
        end = len(panel.values) - 1 - 2 * panel.table[:, 2].sum()
        return Panel(panel.indices, np.append(panel.values[:end], np.float32(0)))

    operator, dense = body
    b = np.random.default_rng(0).standard_normal((len(dense), 16))
    complete, skipping = (
        relative_error(dense @ substitute(panels, b), b)
        for panels in (factored(operator, 1e-3, as_first_released), factored(operator, 1e-3))
    )
    assert complete != skipping
    assert max(complete, skipping) < min(1.2 * complete, 5e-3)


@pytest.mark.slow
def test_the_error_against_dense_lu_follows_the_tolerance(body):
    operator, dense = body
    b = block_zeros(len(dense), 16)
    b[:] = np.random.default_rng(0).standard_normal(b.shape)
    assert relative_error(operator.apply(b), dense @ b) < 1e-3  # it is the matrix of `bem`
    b, inverse = b.astype(float), np.linalg.inv(dense)
    errors, tolerances = [], (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    for tolerance in tolerances:
        panels = factored(operator, tolerance)
        errors.append(relative_error(substitute(panels, b), inverse @ b))
        backwards = relative_error(substitute(panels, b, transposed=True), inverse.T @ b)
        root = sum(panel.table[:, 1].sum() for panel in panels[-levels.COLOURS :])
        print(f"{tolerance:.0e}: {errors[-1]:.1e}, {backwards:.1e}; root {root} of {len(b)}")
        assert max(errors[-1], backwards) < 20 * tolerance  # the condition number is over 100
        assert root < 0.8 * len(b)
    assert errors == sorted(errors, reverse=True)
    assert 0.85 < np.polyfit(np.log(tolerances), np.log(errors), 1)[0] < 1.25


@pytest.fixture(scope="module")
def lab(small_files, tmp_path_factory):
    """A folder with a head, its fields by `bem` and by `lu`, and so its factor."""
    folder = tmp_path_factory.mktemp("lu")
    write_gmsh(folder / "head.msh", phantom(1, divisions=5))
    for name in ("points.csv", "poses.csv"):
        shutil.copy(small_files / name, folder)
    for solver in ("bem", "lu"):
        fields(folder, f"{solver}.zarr", solver)
    return folder


def fields(lab, out, solver="lu", conductivities=None, **options):
    return hpcfield.simulate(
        lab / "head.msh", coil="figure8", poses=lab / "poses.csv", points=lab / "points.csv",
        out=lab / out, solver=solver, solver_options=options, conductivities=conductivities,
    )["E"].to_numpy()  # fmt: skip


def stored(path):
    return xarray.open_zarr(path)["E"].to_numpy()


def test_fields_agree_with_bem_from_memory_and_streamed(lab):
    assert 0 < relative_error(stored(lab / "lu.zarr"), stored(lab / "bem.zarr")) < 4e-3
    np.testing.assert_array_equal(fields(lab, "s.zarr", stream=True), stored(lab / "lu.zarr"))


@pytest.mark.slow
def test_one_factor_is_found_again_and_serves_every_command(lab, tmp_path):
    (factor,) = lab.glob("factor-*.zarr")
    before, head = finish_times(lab), shutil.copy(lab / "head.msh", tmp_path / "renamed.msh")
    lu = {"solver": "lu", "solver_options": {"folder": str(lab)}}
    basis = hpcfield.basis(head, points=lab / "points.csv", rank=64, out=tmp_path / "b", **lu)
    assert basis.attrs["findings"]["mean_error"] < 0.15
    search = {"coil": "figure8", "target_mm": (-35, -15, 55), "roi_radius_mm": 12, "step_mm": 5}
    direct = hpcfield.optimize(head, out=tmp_path / "lu", **search, **lu)
    iterated = hpcfield.optimize(head, out=tmp_path / "bem", **search, solver="bem")
    assert relative_error(direct["value"].to_numpy(), iterated["value"].to_numpy()) < 4e-3
    varied = [
        hpcfield.uncertainty(
            tmp_path / name, of="conductivity", samples=8, ranges={"csf": (1, 2)},
            out=tmp_path / f"{name}-varied",
        )["value"].to_numpy()
        for name in ("lu", "bem")
    ]  # fmt: skip
    assert relative_error(*varied) < 1e-3
    assert finish_times(lab) == before
    assert not list(tmp_path.glob("factor-*"))
    assert xarray.open_zarr(factor).attrs["format_version"] == 1


def test_a_loose_factor_is_refined_to_a_tight_result(lab, tmp_path):
    loose = {"tolerance": 1e-2, "folder": str(tmp_path)}
    exact = stored(lab / "bem.zarr")
    assert relative_error(fields(lab, "loose.zarr", **loose), exact) > 2e-3
    assert relative_error(fields(lab, "tight.zarr", residual=1e-5, **loose), exact) < 5e-4


@pytest.mark.parametrize("changed", [{"bone": 0.02, "csf": 1.2}, {"white_matter": 0.275}])
def test_a_factor_preconditions_other_conductivities(lab, tmp_path, changed):
    (factor,) = lab.glob("factor-*.zarr")
    found = fields(lab, tmp_path / "lu", conductivities=changed, factor=str(factor))
    assert relative_error(found, fields(lab, tmp_path / "bem", "bem", changed)) < 1e-3
    assert not list(tmp_path.glob("factor-*"))


def test_a_factor_of_another_mesh_or_kind_is_refused(lab, small_files, tmp_path):
    (factor,) = lab.glob("factor-*.zarr")
    with pytest.raises(hpcfield.InputError, match="another mesh"):
        fields(small_files, tmp_path / "a", factor=str(factor))
    with pytest.raises(hpcfield.InputError, match="not a finished factor"):
        fields(lab, tmp_path / "b", factor=str(lab / "bem.zarr"))


def test_killing_a_worker_or_the_run_loses_only_panels_in_progress(lab, tmp_path):
    command = [
        "simulate", lab / "head.msh", "--coil=figure8", "--poses", lab / "poses.csv", "--points",
        lab / "points.csv", "--solver=lu", "--out", tmp_path / "E.zarr", "--workers=2",
    ]  # fmt: skip
    with start(*command) as process:
        try:
            wait_for(lambda: len(matching(tmp_path, "*/records/panel-*.json")) > 5, process)
            first = finish_times(tmp_path)
            max(psutil.Process(process.pid).children(), key=lambda p: p.memory_info().rss).kill()
            wait_for(lambda: len(matching(tmp_path, "*/records/panel-*.json")) > 20, process)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    second = finish_times(tmp_path)
    assert not hpcfield.status(tmp_path).complete
    np.testing.assert_array_equal(fields(lab, tmp_path / "E.zarr"), stored(lab / "lu.zarr"))
    assert first.items() <= second.items() <= finish_times(tmp_path).items()


def test_a_damaged_panel_is_noticed_and_redone_with_those_that_rest_on_it(lab, tmp_path):
    (source,) = lab.glob("factor-*.zarr")
    factor = shutil.copytree(source, tmp_path / source.name)
    before, last = finish_times(tmp_path), xarray.open_zarr(factor).attrs["sizes"]["panels"] - 1
    with (factor / f"panels/values-{last - 1}/c.0").open("r+b") as stream:
        stream.write(b"oops")
    with pytest.raises(hpcfield.ComputeError, match="damaged"):
        fields(lab, tmp_path / "E.zarr")
    hpcfield.verify(factor, repair=True)
    redone = {task for (name, task), when in finish_times(tmp_path).items()
              if name == factor.name and before[name, task] != when}  # fmt: skip
    assert redone == {f"panel-{last - 1}", f"panel-{last}", "trial-0", "finish"}
    np.testing.assert_array_equal(fields(lab, tmp_path / "E.zarr"), stored(lab / "lu.zarr"))


def test_the_plan_streams_a_large_factor_and_refuses_what_cannot_fit(
    real_mesh, small_files, tmp_path, monkeypatch
):
    text = f'[cohort]\nheads = "{real_mesh("medium")}"\n[basis]\nsolver = "lu"\n'
    study = write_study(tmp_path, small_files, text=text)
    factor, basis = hpcfield.plan(study).stores
    assert (factor.kind, basis.kind) == ("factor", "basis")
    assert basis.memory_bytes < factor.disk_bytes
    study.write_text(text + "solver_options = { stream = false }\n")
    monkeypatch.setattr(sizing, "memory_limit", lambda: 4e9)
    with pytest.raises(hpcfield.InputError, match="stream=true"):
        hpcfield.plan(study)
    study.write_text(text + "solver_options = { tolerance = 1e-6, refine = 3, stream = true }\n")
    with pytest.raises(hpcfield.InputError, match="loosen the solver's `tolerance`"):
        hpcfield.plan(study)


def test_the_estimate_bounds_a_factor_that_it_was_not_fitted_to(lab, small_files, tmp_path):
    path = next(lab.glob("factor-*.zarr"))
    on_disk = sum(file.stat().st_size for file in (path / "panels").rglob("*") if file.is_file())
    estimate = Lu().factor_bytes(Store(path).sizes["facets"])
    assert on_disk < estimate < 4 * on_disk  # smooth layers compress better than a folded cortex
    # Before the head is read, its facets are estimated as those of a real head, which has more.
    text = f'[cohort]\nheads = "{lab / "head.msh"}"\n[basis]\nsolver = "lu"\n'
    planned, _ = hpcfield.plan(write_study(tmp_path, small_files, text=text)).stores
    assert planned.disk_bytes > on_disk
