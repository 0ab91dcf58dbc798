"""The random sources whose fields a basis is made from, and tested on."""

from dataclasses import replace

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.bases.validity import ValidRegion
from hpcfield.coils.builtin import circular, figure8
from hpcfield.coils.coil import Coil, PlacedCoil
from hpcfield.coils.poses import lifted, tilted
from hpcfield.errors import InputError
from hpcfield.kernels.ordering import thin_out

_SEGMENT = 6 * MM  # windings keep about this far from the scalp
_NOISE_HEIGHT = 1 * MM
_NOISE_SPACING = 4 * MM
_ATTEMPTS = 200


def random_coil(rng: np.random.Generator) -> Coil:
    """A small or large, flat or bent, round or double coil."""
    # Small coils need the most modes, so they are drawn most often.
    outer = 17 * MM * (62 / 17) ** rng.random() ** 1.5
    radii = outer * np.linspace(rng.uniform(0.3, 0.8), 1, 3)
    shape = rng.random()
    if shape < 0.15:
        coil = circular(1.15 * radii, step=_SEGMENT)
    else:
        bend = rng.uniform(0, np.radians(35)) if shape > 0.7 else 0.0
        coil = figure8(radii, bend=bend, step=_SEGMENT)
    return replace(coil, tabulate=False)


def random_placement(scalp: Scalp, region: ValidRegion, rng: np.random.Generator) -> PlacedCoil:
    """A random coil at a random pose in the region; most lie close to the scalp, as in use."""
    for _ in range(_ATTEMPTS):
        sites = scalp.sample(16, rng)
        site = sites[sites[:, 2] >= region.lowest][:1]
        if not len(site):
            continue
        coil = random_coil(rng)
        pose = scalp.place(site, rng.uniform(0, 2 * np.pi, 1), np.zeros(1))
        pose = tilted(pose, rng.normal(0, region.greatest_tilt / 4, (1, 2)))
        gap = 4 * MM + rng.exponential(6 * MM)
        lift = scalp.lifts(coil.positions, pose, gap)
        if np.isfinite(lift[0]):
            pose = lifted(pose, lift)
            if region.holds(scalp, pose, scalp.distance.least(coil.positions, pose))[0]:
                return PlacedCoil(coil, pose[0])
    raise InputError("no coil fits on the top of this head. Check that its z axis points up.")


def noise_sites(scalp: Scalp) -> Floats:
    """Even sites 1 mm over the whole scalp."""
    points = scalp.sample(60_000, np.random.default_rng(0))
    points = points[thin_out(points, _NOISE_SPACING)]
    return points + _NOISE_HEIGHT * scalp.normals(points, _NOISE_SPACING)


def white_noise(sites: Floats, rng: np.random.Generator) -> PlacedCoil:
    """Gaussian magnetic currents, the source of Hasan et al., as dipoles at the sites."""
    moments = 1e-4 * rng.standard_normal(sites.shape)
    return PlacedCoil(Coil("white noise", "dipoles", sites, moments, tabulate=False), np.eye(4))
