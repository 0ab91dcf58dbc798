"""Independent answers, in plain float64 NumPy, that numerical tests compare with."""

import numpy as np


def relative_error(values, exact):
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


def sphere_field(dipoles, moment_rates, points):
    """E inside any spherically symmetric conductor about the origin, from outside dipoles.

    Heller and van Hulsteyn 1992, the reciprocal of Sarvas 1987. Rates are in A·m²/s.
    """
    field = np.zeros_like(points)
    for r, m in zip(dipoles, moment_rates, strict=True):
        d = r - points
        a, s, along = np.linalg.norm(d, axis=1, keepdims=True), np.linalg.norm(r), (d @ r)[:, None]
        f = a * (s * a + along)
        slope = (a**2 / s + along / a + 2 * a + 2 * s) * r - (a + 2 * s + along / a) * points
        field -= (
            1e-7 / f**2 * (f * np.cross(points, m) - (slope @ m)[:, None] * np.cross(points, r))
        )
    return field


def placed_dipoles(source):
    """Positions and moment rates, in the head frame, of a placed dipole coil."""
    turn, shift = source.matrix[:3, :3], source.matrix[:3, 3]
    return source.coil.positions @ turn.T + shift, source.didt * source.coil.moments @ turn.T


def in_ball(count, radius, seed=0):
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((count, 3))
    lengths = radius * rng.random((count, 1)) ** (1 / 3)
    return lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def dipole_figure8(step=0.008):
    """Positions and moments of two discs of dipoles that stand for nine-turn wings."""
    grid = np.mgrid[-5:6, -5:6].reshape(2, -1).T * step
    turns = np.clip((0.044 - np.hypot(*grid.T)) / 0.002, 0, 9)
    grid, areas = grid[turns > 0], turns[turns > 0] * step**2
    positions = [np.c_[grid + np.array([0.045 * s, 0]), 0 * areas - 0.007] for s in (1, -1)]
    return np.vstack(positions), np.vstack([np.outer(areas, [0, 0, s]) for s in (1, -1)])
