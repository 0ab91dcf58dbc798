"""The steps that a notebook and a job's tasks share, at the limits of their inputs."""

import subprocess
import sys

import numpy as np
import pandas
import pytest
from analytic import relative_error

import hpcfield
from hpcfield.analysis.regional import Patch
from hpcfield.arrays import MM, from_mm
from hpcfield.coils.coil import PlacedCoil
from hpcfield.model.coil import windings_of
from hpcfield.model.field_sources import SolvedFields
from hpcfield.model.sensors import eeg_sites
from hpcfield.model.solving import Solving

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

LEFT_MM = (-45, -10, 72)
RIGHT_MM = (45, -10, 72)


@pytest.fixture(scope="module")
def subject(small_files):
    return hpcfield.Subject.load(small_files / "head.msh")


def test_the_late_pulses_of_a_long_session_may_lie_elsewhere(subject, small_files, monkeypatch):
    monkeypatch.setattr("hpcfield.model.field_sources._MOST_COMPARED", 36)
    poses = subject.place([LEFT_MM] * 36 + [RIGHT_MM] * 2, angle_deg=np.linspace(0, 10, 38))
    points_mm = pandas.read_csv(small_files / "points.csv").to_numpy()[::20]
    patch = Patch(points_mm * MM, np.ones(len(points_mm)), np.empty((0, 3)), np.nan)
    coil = windings_of("figure8")
    pulses = [PlacedCoil(coil, matrix) for matrix in from_mm(poses.matrix_mm)]
    fields = np.full((len(pulses), len(points_mm), 3), np.nan)
    for rows, found in SolvedFields(subject.solving, [patch]).batches(pulses):
        fields[rows] = found
    solved = subject.simulate("figure8", poses, points=points_mm)["E"].to_numpy()
    errors = [relative_error(*pair) for pair in zip(fields, solved, strict=True)]
    assert np.max(errors) < 0.002


def test_a_motor_maps_handle_is_checked_before_any_solve(subject, monkeypatch):
    poses = subject.place(LEFT_MM, angle_deg=np.arange(30))
    monkeypatch.setattr(Solving, "solver", lambda *_, **__: pytest.fail("the head was prepared"))
    with pytest.raises(hpcfield.InputError, match="no angle of the search is within handle_deg"):
        subject.motor_map("figure8", poses, meps=100.0 + np.arange(30), handle_deg=(-44, -41))


def test_a_single_electrode_is_refused_as_too_few(subject, small_files):
    x, y, z = subject.anatomy.scalp.project(np.array([LEFT_MM]) * MM)[0] / MM
    cap = pandas.DataFrame({"name": ["C3"], "x_mm": [x], "y_mm": [y], "z_mm": [z]})
    capped = hpcfield.Subject.load(small_files / "head.msh", cap=cap)
    with pytest.raises(hpcfield.InputError, match="it has only one electrode"):
        eeg_sites(capped.anatomy)


def test_the_boundary_element_solvers_are_imported_only_to_be_used():
    program = "import sys, hpcfield; hpcfield.Subject, hpcfield.simulate; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "hpcfield.solvers.fem.solver" in modules
    assert "hpcfield.solvers.bem.solver" not in modules
    assert "hpcfield.solvers.fmm_lu.skeleton" not in modules
