"""Wire-wound coils of usual sizes. They are generic shapes, not models of any product."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.coils.coil import Coil

_CASING = 4 * MM  # from the face that touches the head to the windings
_LAYER = 3 * MM  # between the channels of an array
_ARRAY_STEP = 3 * MM
_ARRAY_LIMIT = 150 * A_PER_US


def _rings(radii: Floats, step: float) -> tuple[Floats, Floats]:
    """Midpoints and vectors of the segments of concentric loops about the z axis."""
    counts = np.maximum(12, np.ceil(2 * np.pi * radii / step)).astype(int)
    angle = np.concatenate([(np.arange(n) + 0.5) * 2 * np.pi / n for n in counts])
    radius = np.repeat(radii, counts)[:, None]
    length = 2 * np.pi * radius / np.repeat(counts, counts)[:, None]
    outward = np.column_stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)])
    return radius * outward, length * np.cross([0, 0, 1], outward)


def circular(radii: Floats, *, step: float = 2 * MM, name: str = "circular") -> Coil:
    """One loop per radius, cut into segments of about `step`."""
    positions, vectors = _rings(radii, step)
    return Coil(name, "segments", positions - [0, 0, _CASING], vectors)


def figure8(
    radii: Floats,
    *,
    bend: float = 0.0,
    setback: float = 0.0,
    step: float = 2 * MM,
    name: str = "figure8",
) -> Coil:
    """Two wings along x, each turned towards the head by `bend` radians about the y axis.

    The current under the centre runs along -y, so a rising current induces a field along +y.
    `setback` moves the windings away from the head, to leave it room between bent wings.
    """
    positions, vectors = _rings(radii, step)
    turn = Rotation.from_rotvec([0, -bend, 0])
    wing = turn.apply(positions + np.array([radii.max() + MM, 0, 0])) - [0, 0, _CASING + setback]
    current = turn.apply(vectors)
    mirror = np.array([-1, 1, 1])
    return Coil(
        name, "segments", np.vstack([wing, wing * mirror]), np.vstack([current, current * mirror])
    )


BUILTIN_COILS: dict[str, Callable[[], Coil]] = {
    "figure8": lambda: figure8(np.linspace(26, 44, 9) * MM),
    "circular": lambda: circular(np.linspace(33, 60, 14) * MM),
    "double-cone": lambda: figure8(
        np.linspace(45, 60, 7) * MM, bend=np.radians(30), setback=12 * MM, name="double-cone"
    ),
}


def five_coil() -> list[Coil]:
    """Return the channels of an array like that of Nieminen et al. (2022), from the head up.

    Two four-leaf clovers shift the peak, two figure-8 coils turn it, and a round coil does both.
    """
    leaves = np.linspace(28, 44, 6) * MM
    positions, vectors = _rings(leaves, _ARRAY_STEP)
    corners = np.array([(1, 1, 0), (-1, 1, 0), (-1, -1, 0), (1, -1, 0)]) * (leaves.max() + MM)
    clover = Coil(
        "five-coil",
        "segments",
        np.vstack([positions + corner - [0, 0, _CASING] for corner in corners]),
        np.vstack([np.sign(x * y) * vectors for x, y, _ in corners]),
    )
    double = figure8(np.linspace(26, 44, 9) * MM, step=_ARRAY_STEP, name="five-coil")
    ring = circular(np.linspace(33, 60, 10) * MM, step=_ARRAY_STEP, name="five-coil")
    channels = []
    for layer, (coil, turn_deg) in enumerate(
        [(clover, 0), (clover, 45), (double, 0), (double, 90), (ring, 0)]
    ):
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_rotvec([0, 0, turn_deg], degrees=True).as_matrix()
        matrix[2, 3] = -layer * _LAYER
        channels.append(replace(coil.moved(matrix), max_didt=_ARRAY_LIMIT))
    return channels


BUILTIN_ARRAYS: dict[str, Callable[[], list[Coil]]] = {"five-coil": five_coil}
BUILTIN_NAMES = (*BUILTIN_COILS, *BUILTIN_ARRAYS)


def wire(name: str, paths: list[Floats], step: float = 1 * MM) -> Coil:
    """A current along polygons, each closed by a straight line from its end to its start."""
    starts = np.concatenate(paths)
    edges = np.concatenate([np.roll(path, -1, axis=0) - path for path in paths])
    counts = np.ceil(np.linalg.norm(edges, axis=1) / step).astype(int)
    vectors = np.repeat(edges / counts.clip(1)[:, None], counts, axis=0)
    along = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5
    return Coil(
        name, "segments", np.repeat(starts, counts, axis=0) + along[:, None] * vectors, vectors
    )
