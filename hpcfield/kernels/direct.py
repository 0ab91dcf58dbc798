"""Direct sums over point sources, in float32, with targets in the vector lanes."""

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load, rsqrt, splat, store
from hpcfield.kernels.threads import in_parallel

_PAIRS_PER_PIECE = 1 << 22
_SOFTENING = 1e-18  # m², so that a target on a source gives a number


class VectorSum:
    """Σ m/|d|, or its curl Σ m × d/|d|³, with d = target - source; all arrays are (n, 3)."""

    def __init__(self, sources: Floats, moments: Floats, *, curl: bool) -> None:
        # m × (t - s) = m × t - m × s, so the inner loop needs no cross product.
        columns = [sources, moments, *([np.cross(moments, sources)] if curl else [])]
        self._table = np.concatenate(columns, axis=1, dtype=np.float32)
        self._curl = curl

    def __call__(self, targets: Floats) -> Floats:
        """Return the sums at the targets."""
        points = np.ascontiguousarray(targets, np.float32)
        sums = np.zeros_like(points)
        self.add(points, sums)
        return sums

    def add(self, targets: Floats, sums: Floats) -> None:
        """Add to sums; both are C-contiguous float32."""
        piece = LANES * max(1, _PAIRS_PER_PIECE // (LANES * len(self._table)))
        in_parallel(_vector_sum, len(targets), piece, self._table, targets, sums, self._curl)


@kernel
def _vector_sum(
    start: int, stop: int, table: Floats, targets: Floats, sums: Floats, curl: bool
) -> None:
    lanes = np.empty((3, LANES), np.float32)
    for first in range(start, stop, LANES):
        for lane in range(LANES):
            for axis in range(3):
                lanes[axis, lane] = targets[min(first + lane, stop - 1), axis]
        x, y, z = load(lanes, 0), load(lanes, 1), load(lanes, 2)
        ax = ay = az = bx = by = bz = splat(0)
        if curl:
            for s in range(len(table)):
                dx, dy, dz = x - table[s, 0], y - table[s, 1], z - table[s, 2]
                w = rsqrt(dx * dx + _SOFTENING + dy * dy + dz * dz)
                w *= w * w
                ax, ay, az = ax + w * table[s, 3], ay + w * table[s, 4], az + w * table[s, 5]
                bx, by, bz = bx + w * table[s, 6], by + w * table[s, 7], bz + w * table[s, 8]
            ax, ay, az = ay * z - az * y - bx, az * x - ax * z - by, ax * y - ay * x - bz
        else:
            for s in range(len(table)):
                dx, dy, dz = x - table[s, 0], y - table[s, 1], z - table[s, 2]
                w = rsqrt(dx * dx + _SOFTENING + dy * dy + dz * dz)
                ax, ay, az = ax + w * table[s, 3], ay + w * table[s, 4], az + w * table[s, 5]
        store(lanes, 0, ax)
        store(lanes, 1, ay)
        store(lanes, 2, az)
        for lane in range(min(LANES, stop - first)):
            for axis in range(3):
                sums[first + lane, axis] += lanes[axis, lane]
