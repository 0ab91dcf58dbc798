"""The batched FMM against direct sums and fmm3dpy."""

import numpy as np
import pytest
from analytic import in_ball, relative_error
from hypothesis import given
from hypothesis import strategies as st

from hpcfield.coils.builtin import figure8
from hpcfield.errors import InputError
from hpcfield.kernels.fmm.native import Fmm
from hpcfield.kernels.fmm.reference import Fmm3d
from hpcfield.kernels.threads import limit_threads


def direct(sources, charges, targets):
    """Potentials and gradients, without sources that lie on their target."""
    d = sources - targets[:, None]
    r = np.linalg.norm(d, axis=2)
    r[r == 0] = np.inf
    return (1 / r) @ charges, (d / r[..., None] ** 3).transpose(0, 2, 1) @ charges


def shells(count, seed):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((count, 3))
    radii = rng.choice([0.07, 0.08, 0.09], count) / np.linalg.norm(points, axis=1)
    return points * radii[:, None]


def clustered(count, seed):
    """Spacings that vary by four orders of magnitude, far from the origin."""
    rng = np.random.default_rng(seed)
    return 5 + rng.standard_normal((count, 3)) * 10 ** rng.uniform(-4, 0, (count, 1))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4, 1e-5])
def test_error_follows_tolerance(tolerance):
    points = shells(30_000, 0)
    noise = np.random.default_rng(1).standard_normal(len(points))
    charges = np.column_stack([noise, np.ones(len(points)), np.sin(points @ [60, 20, 40])])
    fmm = Fmm(points, points, tolerance)
    exact = direct(points, charges, points[:150])
    for found, wanted in zip((fmm.potentials(charges), fmm.gradients(charges)), exact, strict=True):
        errors = [relative_error(found[:150, ..., k], wanted[..., k]) for k in range(3)]
        assert max(errors) < tolerance
    assert max(errors) > tolerance / 300, "nothing was approximated"


def test_every_sum_agrees_with_fmm3dpy():
    sources, targets = shells(5000, 0), shells(4000, 1)
    rng = np.random.default_rng(2)
    charges, weights = rng.standard_normal((5000, 2)), rng.standard_normal((4000, 3, 2))
    directions = rng.standard_normal((4000, 3))
    ours, theirs = Fmm(sources, targets, 1e-4), Fmm3d(sources, targets, 1e-6)
    for name, arguments in {
        "potentials": [charges],
        "gradients": [charges],
        "derivatives": [charges, directions],
        "potentials_transposed": [weights[:, 0]],
        "gradients_transposed": [weights],
        "derivatives_transposed": [weights[:, 0], directions],
    }.items():
        error = relative_error(getattr(ours, name)(*arguments), getattr(theirs, name)(*arguments))
        assert error < 1e-4, name


def test_gradients_of_a_flat_coil_at_a_distance():
    """No near source hides the far field's error here, and the charges nearly cancel."""
    coil = figure8(np.linspace(0.026, 0.044, 9), step=2e-4)
    targets, charges = in_ball(20_000, 0.09) + np.array([0, 0, 0.095]), coil.moments[:, :2]
    found = Fmm(coil.positions, targets).gradients(charges)[:100]
    assert relative_error(found, direct(coil.positions, charges, targets[:100])[1]) < 1e-3


def test_every_target_of_an_uneven_cloud_is_accurate():
    """A 2-norm would see only the dense core."""
    points, charges = clustered(40_000, 0), np.ones((40_000, 1))
    fmm, (potentials, gradients) = Fmm(points, points), direct(points, charges, points[:200])
    assert np.abs(fmm.potentials(charges)[:200] / potentials - 1).max() < 1e-3
    errors = np.linalg.norm(fmm.gradients(charges)[:200] - gradients, axis=1)
    assert np.median(errors / np.linalg.norm(gradients, axis=1)) < 1e-3


def test_transposes_hold_to_rounding_even_at_a_loose_tolerance():
    rng = np.random.default_rng(0)
    fmm = Fmm(shells(9000, 0), in_ball(7000, 0.06), 1e-1)
    charges, weights = rng.standard_normal((9000, 8)), rng.standard_normal((7000, 3, 8))
    forward = np.einsum("mxk,mxl->kl", weights, fmm.gradients(charges))
    assert relative_error(fmm.gradients_transposed(weights).T @ charges, forward) < 1e-5


@given(st.integers(1, 1500), st.integers(1, 200), st.integers(1, 110), st.integers(0, 3))
def test_any_sizes_and_flat_clouds(n, m, k, axes):
    rng = np.random.default_rng([n, m, k])
    kept = np.arange(3) < axes  # a point, a line, a plane or a cube
    sources, targets = rng.random((n, 3)) * kept, rng.random((m, 3)) * kept + [0, 0, 0.01]
    charges = rng.random((n, k))
    potentials, gradients = direct(sources, charges, targets)
    fmm = Fmm(sources, targets)
    assert relative_error(fmm.potentials(charges), potentials) < 1e-3
    assert relative_error(fmm.gradients(charges), gradients) < 1e-3


def test_results_do_not_depend_on_threads_or_on_the_other_densities():
    points, charges = shells(8000, 0), np.random.default_rng(0).standard_normal((8000, 20))
    with limit_threads(1):
        alone = Fmm(points, points).gradients(charges[:, 17:18])
    with limit_threads(3):
        together = Fmm(points, points).gradients(charges)
    np.testing.assert_array_equal(alone[..., 0], together[..., 17])


def test_empty_and_coincident_points_give_zeros():
    none, same = np.zeros((0, 3)), np.ones((500, 3))
    assert Fmm(same, none).gradients(np.ones((500, 2))).shape == (0, 3, 2)
    np.testing.assert_array_equal(Fmm(none, same).potentials(np.ones((0, 2))), np.zeros((500, 2)))
    np.testing.assert_array_equal(Fmm(same, same).gradients(np.ones((500, 1))), 0)


def test_bad_arguments_are_refused():
    points = shells(10, 0)
    with pytest.raises(InputError, match="fmm3dpy back end"):
        Fmm(points, points, 1e-8)
    with pytest.raises(InputError, match="not a number"):
        Fmm(points, points * np.nan)
    with pytest.raises(ValueError, match="one row for each point"):
        Fmm(points, points).potentials(np.ones((9, 1)))
