"""A function of coil poses on a grid, and its values and means between the grid's points."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import circulant

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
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
        out = np.empty((len(angles), len(turns)), np.float32)
        angle_steps = (angles + np.pi) * scale % count
        turn_steps = turns * scale % count
        given = cells, angle_steps, turn_steps, terms.astype(np.float32)
        in_parallel(_interpolate, len(turns), 2048, self.values, *given, out)
        return out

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
    start: int, stop: int, values: Floats, cells: Floats, angles: Floats, turns: Floats,
    terms: Floats, out: Floats,
) -> None:  # fmt: skip
    count = values.shape[2]
    for s in range(start, stop):
        i, j = np.uint32(cells[s, 0]), np.uint32(cells[s, 1])
        u, v = cells[s, 0] - i, cells[s, 1] - j
        w00, w01, w10, w11 = (1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v
        for a in range(len(angles)):
            at = angles[a] + turns[s]
            total = 0.0
            for side in range(2):
                k = int(at) + side
                while k >= count:
                    k -= count
                m, weight = np.uint32(k), at - int(at) if side else 1 - at + int(at)
                for c in range(values.shape[3]):
                    near = w00 * values[i, j, m, c] + w01 * values[i, j + 1, m, c]
                    far = w10 * values[i + 1, j, m, c] + w11 * values[i + 1, j + 1, m, c]
                    total += weight * terms[s, c] * (near + far)
            out[a, s] = total
