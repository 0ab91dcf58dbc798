"""A coil as dipoles or wire segments, and a coil put in place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hpcfield.arrays import A_PER_US, Floats
from hpcfield.kernels.direct import vector_sum
from hpcfield.kernels.fmm.native import Fmm
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.table import FieldTable
from hpcfield.kernels.threads import in_parallel

MU0_OVER_4PI = 1e-7  # T·m/A
_TABLE_REACH = 0.384  # m, which makes the table's smallest cubes 6 mm
_FMM_FROM = 20_000  # elements and points; below that, direct sums are faster
_FMM_TOLERANCE = 1e-5
_PIECE = 65536


@dataclass(frozen=True, eq=False)
class Coil:
    """The sources of a coil at 1 A, in its frame: z into the head, y away from the handle."""

    name: str
    kind: Literal["dipoles", "segments"]
    positions: Floats  # (n, 3), m
    moments: Floats  # (n, 3): A·m² per ampere for dipoles, m for segments
    max_didt: float | None = None  # A/s at full stimulator output
    casing: Floats | None = None  # (m, 3): points a few millimetres apart on its surface
    tabulate: bool = True  # False for a coil that is used once, where a table would not pay

    def summed_potential(self, points: Floats) -> Floats:
        """The vector potential in T·m per ampere at points, (n, 3), from every element."""
        moments, curl = MU0_OVER_4PI * self.moments, self.kind == "dipoles"
        if min(len(moments), len(points)) < _FMM_FROM:
            return vector_sum(self.positions, moments, points, curl=curl)
        sums, charges = Fmm(self.positions, points, _FMM_TOLERANCE), moments.astype(np.float32)
        if not curl:
            return np.ascontiguousarray(sums.potentials(charges))
        slopes = sums.gradients(charges)
        return np.ascontiguousarray(
            slopes[:, [1, 2, 0], [2, 0, 1]] - slopes[:, [2, 0, 1], [1, 2, 0]]
        )

    def potential(self, points: Floats) -> Floats:
        """The same, from a table that is built on first use."""
        if not self.tabulate:
            return self.summed_potential(points)
        return self._table(np.ascontiguousarray(points, np.float32))

    def dadt(self, matrices: Floats, didt: Floats, points: Floats) -> Floats:
        """dA/dt in V/m, (pose, point, 3) float32, at points of the head frame."""
        local = np.empty((len(matrices), len(points), 3), np.float32)
        count = len(matrices) * len(points)
        inverse = np.linalg.inv(matrices)[:, :3].astype(np.float32)
        single = np.ascontiguousarray(points, np.float32)[None]
        in_parallel(_transform, count, _PIECE, inverse, single, local)
        field = self.potential(local.reshape(-1, 3)).reshape(local.shape)
        back = (matrices[:, :3] * [1, 1, 1, 0] * didt[:, None, None]).astype(np.float32)
        in_parallel(_transform, count, _PIECE, back, field, field)
        return field

    @cached_property
    def _table(self) -> FieldTable:
        return FieldTable(self.summed_potential, self.positions, _TABLE_REACH)


@dataclass(frozen=True, eq=False)
class PlacedCoil:
    """A coil at one pose: a source for any solver."""

    coil: Coil
    matrix: Floats  # (4, 4), coil frame to head frame, m
    didt: float = A_PER_US  # A/s

    def dadt(self, points: Floats) -> Floats:
        """dA/dt in V/m, (n, 3) float32, at points in the head frame."""
        return self.coil.dadt(self.matrix[None], np.array([self.didt]), points)[0]


@kernel
def _transform(start: int, stop: int, maps: Floats, vectors: Floats, out: Floats) -> None:
    """Apply affine maps, (poses, 3, 4), to vectors, (poses or 1, n, 3), which may be `out`."""
    n = out.shape[1]
    for pose in range(start // n, (stop - 1) // n + 1):
        m, given, result = maps[pose], vectors[pose % len(vectors)], out[pose]
        for i in range(max(start - pose * n, 0), min(stop - pose * n, n)):
            x, y, z = given[i, 0], given[i, 1], given[i, 2]
            for a in range(3):
                result[i, a] = m[a, 0] * x + m[a, 1] * y + m[a, 2] * z + m[a, 3]
