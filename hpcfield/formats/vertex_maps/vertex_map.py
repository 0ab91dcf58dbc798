"""What every reader of per-vertex files returns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from hpcfield.anatomy.cortex import LEFT, NO_SIDE, RIGHT
from hpcfield.arrays import Floats

MAX_VERTICES = 2_000_000  # of a hemisphere
MAX_BYTES = 256 * 2**20

_SIDE_WORDS = {"lh": LEFT, "l": LEFT, "left": LEFT, "rh": RIGHT, "r": RIGHT, "right": RIGHT}


@dataclass(frozen=True, eq=False)
class VertexMap:
    """One value for each vertex of a hemisphere."""

    values: Floats  # (n,); NaN where the file has none
    side: int = NO_SIDE
    names: Mapping[int, str] = field(default_factory=dict)  # of an atlas's labels, by number
    whole: bool = True  # false for a list of vertices, after whose last the surface may go on


def side_in_name(path: Path) -> int:
    """Return the hemisphere that a file's name tells, as in lh.x, x.L.y or hemi-R."""
    words = re.split(r"[^a-z0-9]+", path.name.lower())
    for telling in (("lh", "rh"), _SIDE_WORDS):
        sides = {_SIDE_WORDS[word] for word in words if word in telling}
        if len(sides) == 1:
            return sides.pop()
    return NO_SIDE
