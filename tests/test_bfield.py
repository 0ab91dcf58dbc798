"""Biot-Savart by FFT, against analytic fields."""

import json

import nibabel
import numpy as np
import pytest
from analytic import current_phantom, gaussian_blob, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from volumes import centred, save

import hpcfield
from hpcfield.kernels.biot_savart import (
    MU0,
    flux_density,
    flux_density_z,
    solenoidal_part,
    wire_field_z,
)


@pytest.mark.parametrize(("name", "gain", "last"), [("smooth", 10, 2e-3), ("piecewise", 1.6, 0.03)])
def test_the_papers_phantoms_converge(name, gain, last):
    errors = []
    for count in (16, 32, 64):
        currents, exact, side = current_phantom(name, count)
        errors.append(
            relative_error(flux_density(currents, side * np.eye(3), "periodic") / MU0, exact)
        )
    assert errors[0] > errors[1] > gain * errors[2]
    assert errors[2] < last


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_an_open_current_on_any_grid_has_its_free_space_field(seed):
    rng = np.random.default_rng(seed)
    steps = rng.uniform(1.2, 2.4, 3)
    axes = Rotation.random(rng=rng).as_matrix() * steps * rng.choice([-1, 1], 3)
    points = centred(tuple(np.ceil(56 / steps).astype(int) + rng.integers(0, 9, 3)), axes)[1]
    currents, exact = gaussian_blob(1e-3 * (points + 0.1), 4.5e-3, rng.standard_normal(3))
    found = flux_density(currents, 1e-3 * axes, "free")
    assert relative_error(found, exact) < 1e-4
    assert (
        relative_error(flux_density_z(currents.astype("f4"), 1e-3 * axes, "free"), found[..., 2])
        < 1e-5
    )
    assert relative_error(flux_density(currents, 1e-3 * axes, "periodic"), exact) > 0.01


@pytest.mark.parametrize("kind", ["free", "periodic"])
def test_the_projection_removes_a_gradient_and_keeps_a_vortex(kind):
    points = 1e-3 * centred((30, 32, 34), 2 * np.eye(3))[1]
    bump = np.exp(-np.sum(points**2, axis=-1, keepdims=True) / 5e-5)
    vortex = np.cross([1, 2, 0.5], points) * bump
    assert (
        relative_error(solenoidal_part(vortex + 3 * points * bump, 2e-3 * np.eye(3), kind), vortex)
        < 1e-5
    )


def test_a_wire_loop_has_the_field_of_a_circle():
    turns, heights = np.linspace(0, 2 * np.pi, 400), np.linspace(-0.1, 0.1, 9)
    loop = 0.05 * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    exact = MU0 * 0.05**2 / (2 * np.hypot(0.05, heights) ** 3)
    np.testing.assert_allclose(wire_field_z(loop, np.outer(heights, [0, 0, 1])), exact, 1e-3)
    assert np.isfinite(wire_field_z(loop, loop)).all()


def test_the_command_keeps_the_grid_and_checks_the_curl(cli, tmp_path):
    affine, points = centred((40, 44, 36), np.array([[-1.5, 0, 0], [0, 0, 1.6], [0, -1.4, 0]]))
    currents, exact = gaussian_blob(1e-3 * points, 5e-3, np.array([1.0, 0.5, 0]))
    path, out = save(tmp_path / "J.nii.gz", currents, affine), tmp_path / "B.nii.gz"
    code, text, _ = cli(
        "bfield", path, "--out", out, "--check", "--solenoidal", tmp_path / "s.nii", "--json"
    )
    assert code == 0
    assert 0 < json.loads(text)["curl_error"] < 0.05
    image = nibabel.load(out)
    np.testing.assert_allclose(image.affine, affine, atol=1e-5)
    assert relative_error(image.get_fdata(), exact) < 1e-4
    assert nibabel.load(tmp_path / "s.nii").shape == currents.shape
    hpcfield.bfield(path, out=out, z_only=True, overwrite=True)
    assert relative_error(nibabel.load(out).get_fdata(), exact[..., 2]) < 1e-4


@pytest.mark.parametrize(
    ("values", "shear", "message"),
    [
        (np.ones((4, 4, 4)), 0, "Give 3 volumes"),
        (np.full((4, 4, 4, 3), np.nan), 0, r"voxel \(0, 0, 0\)"),
        (np.ones((4, 4, 4, 3)), 0.2, "sheared"),
        (np.ones((30_000, 2, 2, 3)), 0, "over the limit"),
    ],
)
def test_unfit_currents_are_refused(tmp_path, values, shear, message):
    path = save(tmp_path / "J.nii", values, np.eye(4) + shear * np.eye(4, k=1))
    with pytest.raises(hpcfield.InputError, match=message):
        hpcfield.bfield(path, out=tmp_path / "B.nii")
