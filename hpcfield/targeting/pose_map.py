"""A function of coil poses on a grid, and its values and means between the grid's points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import circulant

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load, splat, store
from hpcfield.kernels.threads import in_parallel


@dataclass(frozen=True, eq=False)
class PoseMap:
    """Values on a square grid of offsets and angles from -π round the circle; NaN off the disc."""

    step: float
    values: Floats  # (side, side, angle, c), the middle cell at offset zero

    @classmethod
    def of(cls, step: float, cells: Ints, rows: Floats) -> "PoseMap":
        """Spread rows of values, (cell, angle) or (cell, angle, c), over their cells, (cell, 2)."""
        half = int(np.abs(cells).max()) + 1
        values = np.full((2 * half + 1, 2 * half + 1, *rows.shape[1:]), np.nan, np.float32)
        values[cells[:, 0] + half, cells[:, 1] + half] = rows
        return cls(step, values.reshape(*values.shape[:3], -1))

    def sample(self, offsets: Floats, angles: Floats, turns: Floats, terms: Floats) -> Floats:
        """Interpolate the map, (angle, sample), at each sample's offset and at angles + its turn.

        The map's c values are added up with each sample's `terms`, (sample, c), as their weights.
        """
        side, _, count, _ = self.values.shape
        cells = np.clip(offsets / self.step + side // 2, 0, side - 1.001)
        scale = count / (2 * np.pi)
        out = np.empty((len(turns), len(angles)), np.float32)
        angle_steps = (angles + np.pi) * scale % count
        turn_steps = turns * scale % count
        given = cells, angle_steps, turn_steps, terms.astype(np.float32)
        in_parallel(_interpolate, len(turns), 2048, self._rings, count, *given, out)
        return np.ascontiguousarray(out.T)

    @cached_property
    def _rings(self) -> Floats:
        """The values, (side, side, c, angle), with the angles going on to fill runs of lanes."""
        count = self.values.shape[2]
        angles = np.arange((count // LANES + 1) * LANES) % count
        return np.ascontiguousarray(self.values.swapaxes(2, 3)[..., angles])

    def means(self, offsets: Floats, maps: Floats, shifts: Floats, turns: Floats) -> Floats:
        """Return the mean, (offset, the map's angle), over all pairs of a shift and a turn.

        Each offset has a matrix, (2, 2), for its shifts. The two averages are done one after the
        other, which is a convolution.
        """
        side, _, count, _ = self.values.shape
        shifted = np.zeros((len(offsets), count))
        given = offsets / self.step + side // 2, maps / self.step, np.ascontiguousarray(shifts)
        in_parallel(_add_shifted, len(offsets), 64, self.values[..., 0].copy(), *given, shifted)
        below, share = np.divmod(turns * count / (2 * np.pi), 1)
        steps = np.r_[below, below + 1].astype(np.int64) % count
        weights = np.bincount(steps, np.r_[1 - share, share], count) / len(turns)
        return shifted @ circulant(weights) / len(shifts)


@kernel
def _add_shifted(
    start: int, stop: int, values: Floats, centres: Floats, maps: Floats, shifts: Floats,
    out: Floats,
) -> None:  # fmt: skip
    side = len(values)
    for p in range(start, stop):
        weights = np.zeros((side, side))
        for s in range(len(shifts)):
            x = centres[p, 0] + shifts[s, 0] * maps[p, 0, 0] + shifts[s, 1] * maps[p, 1, 0]
            y = centres[p, 1] + shifts[s, 0] * maps[p, 0, 1] + shifts[s, 1] * maps[p, 1, 1]
            x, y = min(max(x, 0), side - 1.001), min(max(y, 0), side - 1.001)
            i, j = int(x), int(y)
            for a in range(2):
                for b in range(2):
                    weights[i + a, j + b] += abs(1 - a - x + i) * abs(1 - b - y + j)
        for i in range(side):
            for j in range(side):
                for k in range(values.shape[2] if weights[i, j] else 0):
                    out[p, k] += weights[i, j] * values[i, j, k]


@kernel
def _interpolate(
    start: int, stop: int, rings: Floats, count: int, cells: Floats, angles: Floats, turns: Floats,
    terms: Floats, out: Floats,
) -> None:  # fmt: skip
    """Find each sample's whole ring of angles, in lanes, and then its values on that ring."""
    side, _, parts, length = rings.shape
    per_ring = length // LANES
    across = parts * per_ring
    down = side * across
    ring = np.empty(length, np.float32)
    for s in range(start, stop):
        i, j = int(cells[s, 0]), int(cells[s, 1])
        u, v = np.float32(cells[s, 0] - i), np.float32(cells[s, 1] - j)
        for run in range(per_ring):
            total = splat(0)
            for c in range(parts):
                corner = i * down + j * across + c * per_ring + run
                near = load(rings, corner)
                near += v * (load(rings, corner + across) - near)
                far = load(rings, corner + down)
                far += v * (load(rings, corner + down + across) - far)
                total += terms[s, c] * (near + u * (far - near))
            store(ring, run, total)
        turn = turns[s]
        found = out[s]
        for a in range(len(angles)):
            at = angles[a] + turn
            before = int(at)
            share = np.float32(at - before)
            before = before - count if before >= count else before
            before = before if before < count else 0  # Rounding may have made it two turns.
            first = ring[np.uint64(before)]
            found[a] = first + share * (ring[np.uint64(before + 1)] - first)
