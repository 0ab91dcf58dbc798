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


def layered_response(radii, conductivities, degrees):
    """For a current density Pₗ into layered spheres: V on the scalp, and on the inner layer."""
    admittance, inwards = conductivities[0] * degrees, 1.0  # σ r V'/V
    for inner, outer, sigma in zip(radii, radii[1:], conductivities[1:], strict=False):
        falling = (degrees - admittance / sigma) / (degrees + 1 + admittance / sigma)
        later = falling * (inner / outer) ** (2 * degrees + 1)
        inwards = inwards * (inner / outer) ** degrees * (1 + falling) / (1 + later)
        admittance = sigma * (degrees - (degrees + 1) * later) / (1 + later)
    return radii[-1] / admittance, radii[-1] / admittance * inwards


def layered_potential(radii, conductivities, axis, densities, points):
    """V in the innermost layer, for the current density Σ densities[l - 1] Pₗ round an axis."""
    degrees, r = np.arange(1, 201), np.linalg.norm(points, axis=1)
    terms = densities[:200] * layered_response(radii, conductivities, degrees)[1]
    legendre = np.polynomial.legendre.legvander(points @ axis / r, 200)[:, 1:]
    return (legendre * (r[:, None] / radii[0]) ** degrees) @ terms


def eeg_gain(radii, conductivities, axis, points):
    """The potential at a point electrode of unit dipoles in the innermost layer, (point, xyz)."""
    densities = (2 * np.arange(1, 201) + 1) / (4 * np.pi * radii[-1] ** 2)

    def at(where):
        return layered_potential(radii, conductivities, axis, densities, where)

    return np.column_stack([at(points + s) - at(points - s) for s in 1e-6 * np.eye(3)]) / 2e-6


def opposite_pads(radii, conductivities, half_angle):
    """One ampere between round pads at the poles, each at one potential: its Legendre
    coefficients and the voltage. The density under a pad is that of least dissipation.
    """
    degrees, turns = np.arange(1, 6001), (np.arange(4000) + 0.5) * np.pi / 8000
    angles = half_angle * np.sin(turns)  # which takes in the singularity at the rim
    shapes = np.cos(2 * np.outer(np.arange(4), turns)) * np.sin(angles)
    moments = shapes @ np.polynomial.legendre.legvander(np.cos(angles), 6000)[:, 1:] * (degrees % 2)
    densities = moments * (2 * degrees + 1) / (2 * np.pi * radii[-1] ** 2)
    power = 2 * densities * layered_response(radii, conductivities, degrees)[0] @ moments.T
    mix = np.linalg.solve(power, shapes.sum(axis=1))
    mix /= mix @ shapes.sum(axis=1)
    return mix @ densities, mix @ power @ mix


def sarvas(sensor, normal, points):
    """B·n outside any layered sphere, of unit dipoles: (point, xyz). Sarvas 1987."""
    d, s = sensor - points, np.linalg.norm(sensor)
    a, along = np.linalg.norm(d, axis=1, keepdims=True), (d @ sensor)[:, None]
    f = a * (s * a + along)
    slope = (a**2 / s + along / a + 2 * a + 2 * s) * sensor - (a + 2 * s + along / a) * points
    crossed = np.cross(np.eye(3)[:, None], points)
    return (1e-7 * (crossed @ normal - crossed @ sensor * (slope @ normal) / f.T) / f.T).T


def current_phantom(name, count, planes=slice(None)):
    """J and B/μ₀ of Yazdanian et al. 2020 on `count`³ voxels, and the voxel's side."""
    x, y, z = np.ix_(*[(np.arange(count) + 0.5) * 2 / count - 1] * 3)
    x = x[planes]
    r = np.sqrt(x**2 + y**2 + z**2)
    inside = r < 1
    if name == "smooth":  # A = p f(r), and g = f'/r
        gap = np.where(inside, 1 - r**2, 1)
        f = np.exp(-1 / gap) * inside
        g, p, curl = -2 * f / gap**2, (y * z, x * z, -2 * x * y), (-3 * x, 3 * y, 0)
        density = [-each * g * (7 + r**2 * (4 / gap - 2 / gap**2)) for each in p]
    else:
        f, g, p, curl = (1 - r) ** 2 * inside, (2 - 2 / r) * inside, (y, z, x), (-1, -1, -1)
        radial, slopes = 2 * inside * (x * y + y * z + z * x) / r**3, (y + z, z + x, x + y)
        density = [
            g * slope + radial * at - each * (2 * inside + 4 * g)
            for each, at, slope in zip(p, (x, y, z), slopes, strict=True)
        ]
    turned = (y * p[2] - z * p[1], z * p[0] - x * p[2], x * p[1] - y * p[0])
    field = [g * each + f * c for each, c in zip(turned, curl, strict=True)]
    return np.stack(density, -1), np.stack(field, -1), 2 / count


def gaussian_blob(points, width, direction):
    """J and B of a Gaussian of current that does not close, (..., 3)."""
    from scipy.special import erf

    r = np.linalg.norm(points, axis=-1, keepdims=True)
    u = r / width
    within = erf(u / np.sqrt(2)) - np.sqrt(2 / np.pi) * u * np.exp(-(u**2) / 2)
    field = 1e-7 * (2 * np.pi) ** 1.5 * width**3 * within * np.cross(direction, points) / r**3
    return np.exp(-(u**2) / 2) * direction, field
