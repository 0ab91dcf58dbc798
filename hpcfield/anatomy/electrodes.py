"""The positions of the 10-10 system on any scalp, by measuring arcs as one does with a tape."""

import numpy as np

from hpcfield.anatomy.coordinates import ScalpSystem, between, lengths_along
from hpcfield.arrays import Floats, unit

_MIDLINE = ("Nz", "Fpz", "AFz", "Fz", "FCz", "Cz", "CPz", "Pz", "POz", "Oz", "Iz")
_RING = ("Fp1", "AF7", "F7", "FT7", "T7", "TP7", "P7", "PO7", "O1")  # 10 % above the landmarks
_LOW_RING = ("N1", "AF9", "F9", "FT9", "T9", "TP9", "P9", "PO9", "I1")
OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # those of the 10-20 system
ALIASES = OLD_NAMES | {"lpa": "t9", "rpa": "t10"}


def ten_ten(system: ScalpSystem) -> dict[str, Floats]:
    """Return the positions by name in lower case."""
    midline = system.sites(np.column_stack([np.linspace(0, 1, 11), np.full(11, 0.5)]))
    found = dict(zip(_MIDLINE, midline, strict=True))
    for side in (0, 1):
        for names, height in ((_RING, 1), (_LOW_RING, 0)):
            ear = system.sites(np.array([[0.5, abs(side - 0.1 * height)]]))[0]
            front = midline[height]
            back = midline[-1 - height]
            quarters = _arc(system, front, ear, back, 5), _arc(system, back, ear, front, 5)
            sites: Floats = np.vstack([quarters[0], ear, quarters[1][::-1]])
            found |= {_on(side, name): site for name, site in zip(names, sites, strict=True)}
    for centre, end in zip(_MIDLINE[2:-2], _RING[1:-1], strict=True):
        for side in (0, 1):
            sites = _arc(system, found[_on(side, end)], found[centre], found[_on(1 - side, end)], 4)
            found |= {_on(side, f"{centre[:-1]}{5 - 2 * k}"): sites[k] for k in range(3)}
    found = {name.lower(): site for name, site in found.items()}
    return found | {old: found[new] for old, new in ALIASES.items()}


def _on(side: int, name: str) -> str:
    """Odd numbers are on the left, and the next even ones on the right."""
    return f"{name[:-1]}{int(name[-1]) + side}"


def arc(system: ScalpSystem, start: Floats, end: Floats, third: Floats) -> Floats:
    """Return the scalp's arc from start to end, (n, 3), in the plane of all three sites."""
    origin = (start + third) / 2
    shares = np.linspace(0, 1, 41)[:, None]
    rays = unit((1 - shares) * unit(start - origin) + shares * unit(end - origin))
    return origin + system.exits(origin, rays)[:, None] * rays


def _arc(system: ScalpSystem, start: Floats, end: Floats, third: Floats, parts: int) -> Floats:
    """The sites that divide that arc evenly."""
    curve = arc(system, start, end, third)
    lengths = lengths_along(curve)
    return system.scalp.project(between(lengths[-1] * np.arange(1, parts) / parts, lengths, curve))


def as_written(name: str) -> str:
    """Return an electrode's name in its usual case, such as Fpz."""
    return name.upper().replace("Z", "z").replace("FP", "Fp")
