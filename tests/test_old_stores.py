"""Stores that earlier releases wrote still open, verify and serve."""

import csv
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from analytic import relative_error

import hpcfield
from hpcfield.store.store import FORMAT_VERSION
from hpcfield.study.stages import JOB_TYPES

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def old(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    with tarfile.open(Path(__file__).parent / f"stores/format-{request.param}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_every_kind_is_there_and_opens_whole(old):
    status = hpcfield.verify(old)
    assert status.complete
    later_kinds = {"registration", "stimulations", "maps", "atlas", "group_atlas", "motor_map"}
    assert {store.kind for store in status.stores} == {job.kind for job in JOB_TYPES} - later_kinds
    for store in status.stores:
        assert all(array.size for array in xarray.open_zarr(store.path).load().values())


def test_they_still_give_their_results(old, tmp_path):
    own, given = old / "results/s1", {"coil": "figure8", "poses": old / "poses.csv"}
    swept = hpcfield.sweep(own / "basis.zarr", out=tmp_path / "sweep", **given)["E"].to_numpy()
    assert relative_error(swept, xarray.open_zarr(own / "sweep.zarr")["E"].to_numpy()) < 1e-4
    sampled = hpcfield.uncertainty(
        own / "M1.zarr", samples=20, step_mm=10, step_deg=90, out=tmp_path / "u"
    )
    np.testing.assert_allclose(
        sampled["mean"], xarray.open_zarr(own / "M1_placement.zarr")["mean"], 1e-3
    )
    (factor,) = old.glob("factor-*.zarr")
    solved = hpcfield.simulate(
        old / "tiny.msh", points=old / "centre.csv", solver="lu",
        solver_options={"factor": str(factor)}, out=tmp_path / "lu", **given,
    )["E"].to_numpy()  # fmt: skip
    assert relative_error(solved, xarray.open_zarr(old / "simulate.zarr")["E"].to_numpy()) < 0.01
    (before,) = csv.DictReader((old / "results/summary.csv").read_text().splitlines())
    assert hpcfield.write_report(old / "results").is_file()
    (after,) = csv.DictReader((old / "results/summary.csv").read_text().splitlines())
    assert before.items() <= after.items()


def test_an_old_study_needs_no_work_again(old):
    assert hpcfield.plan(old / "study.toml").tasks == 0
