"""The field of one pose after another, into arrays that are made once."""

from collections.abc import Iterable

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.coils.coil import Coil
from hpcfield.kernels.quantised import TILE, QuantisedVectors
from hpcfield.solvers.contract import Currents

POINTS_PER_RUN = 64 * TILE


class Frames:
    """`modes` yields runs, (mode, POINTS_PER_RUN, 3), so that all never exist in float32."""

    def __init__(
        self, coil: Coil, currents: Currents, modes: Iterable[Floats], n_points: int
    ) -> None:
        rank = currents.moments.shape[2]
        self.modes, outside = QuantisedVectors(rank, 3 * n_points), []
        for index, run in enumerate(modes):
            outside.append(np.isnan(run[0, :, 0]))
            self.modes.fill(3 * POINTS_PER_RUN * index, np.nan_to_num(run).reshape(rank, -1))
        self._outside = np.flatnonzero(np.concatenate(outside))
        self._sample = coil.without_grids().sampler(len(currents.positions))
        self._skeleton = currents.positions.astype(np.float32)
        self._currents = np.ascontiguousarray(currents.moments.reshape(-1, rank))
        self._local, self._dadt = np.empty_like(self._skeleton), np.empty_like(self._skeleton)
        self._weights = np.empty(rank, np.float32)
        self._field = self.modes.sum.reshape(-1, 3)

    def __call__(self, matrix: Floats, didt: float) -> Floats:
        """E, (point, 3), which the next call overwrites."""
        turn = matrix[:3, :3].astype(np.float32)
        np.matmul(self._skeleton, turn, out=self._local)
        origin = matrix[:3, 3] @ turn
        for axis in range(3):  # broadcasting would allocate a buffer
            self._local[:, axis] -= np.float32(origin[axis])
        np.matmul(self._sample(self._local), np.float32(didt) * turn.T, out=self._dadt)
        np.matmul(self._dadt.reshape(-1), self._currents, out=self._weights)
        self.modes.combine(self._weights)
        self._field[self._outside] = np.nan
        return self._field
