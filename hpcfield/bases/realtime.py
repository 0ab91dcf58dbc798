"""The field of one pose after another, into arrays that are made once.

A frame must read all modes from memory. But within a patch of neighbouring points they span far
fewer dimensions than over the whole head, so each patch keeps only its own leading mixtures.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.coils.coil import Coil
from hpcfield.kernels import dense
from hpcfield.kernels.quantised import Quantised, QuantisedPatches, quantised
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.contract import Currents

_PATCH = 1024  # points, at most
_AT_ONCE = 64  # patches whose modes are held in float32
_TRUNCATION = 1e-3  # of a patch's field, for typical weights
_MOST_DROPPED = 0.02  # of a patch's field, where that is so weak that rounding weighs much
_DECAY = 32  # modes; typical weights fall with the square of (1 + mode / _DECAY)


class Frames:
    """`read_modes` gives the modes, (mode, len(rows), 3), at some rows of the points.

    `rounding` is the error of each mode's values, in the mean square. It is noise, which no patch
    needs to keep.
    """

    def __init__(
        self,
        coil: Coil,
        currents: Currents,
        points: Floats,
        read_modes: Callable[[Ints], Floats],
        rounding: Floats,
    ) -> None:
        rows = _patches(points)
        found = []
        outside = []
        for part in blocks(len(rows), _AT_ONCE):
            wanted = np.concatenate(rows[part])
            modes = read_modes(wanted)
            missing = np.isnan(modes[0, :, 0])
            modes[:, missing] = 0
            outside.append(wanted[missing])
            ends = np.cumsum([len(patch) for patch in rows[part]])
            found += _compressed(np.split(modes, ends[:-1], axis=1), rounding)
            del modes  # before the next are read
        self._patches = QuantisedPatches(rows, found)
        self._outside = np.concatenate(outside)
        self._sample = coil.without_grids().sampler(len(currents.positions))
        self._skeleton = currents.positions.astype(np.float32)
        self._currents = np.ascontiguousarray(currents.moments.reshape(self._skeleton.size, -1))
        self._local = np.empty_like(self._skeleton)
        self._dadt = np.empty_like(self._skeleton)
        self._weights = np.empty(self._currents.shape[1], np.float32)

    @property
    def nbytes(self) -> int:
        """What a frame must read and write, the coil's table aside."""
        return self._currents.nbytes + self._patches.nbytes

    def __call__(self, matrix: Floats, didt: float) -> Floats:
        """E, (point, 3), which the next call overwrites."""
        turn = matrix[:3, :3].astype(np.float32)
        np.matmul(self._skeleton, turn, out=self._local)
        origin = matrix[:3, 3] @ turn
        for axis in range(3):  # broadcasting would allocate a buffer
            self._local[:, axis] -= np.float32(origin[axis])
        np.matmul(self._sample(self._local), np.float32(didt) * turn.T, out=self._dadt)
        np.matmul(self._dadt.reshape(-1), self._currents, out=self._weights)
        self._patches.combine(self._weights)
        self._patches.sum[self._outside] = np.nan
        return self._patches.sum


def _patches(points: Floats) -> list[Ints]:
    """The rows in each cell of a tree that halves the points until few enough are left."""
    cells = 1 << ((len(points) - 1) // _PATCH).bit_length()
    return np.array_split(KDTree(points).indices, cells)


def _compressed(patches: list[Floats], rounding: Floats) -> list[Quantised]:
    """Each patch's modes as mixtures of fewer fields."""
    typical = (1 + np.arange(len(patches[0])) / _DECAY) ** -2
    found = {}

    def compress(index: int, _: int) -> None:
        flat = patches[index].reshape(len(typical), -1)
        values, vectors = np.linalg.eigh(typical[:, None] * dense.gram(flat) * typical)
        noise = flat.shape[1] * np.sum((typical * rounding) ** 2)
        dropped = min(_TRUNCATION**2 * values.sum() + noise, _MOST_DROPPED**2 * values.sum())
        kept = vectors[:, np.cumsum(values.clip(0)) >= dropped].T[::-1]
        fields = ((kept * typical).astype(np.float32) @ flat).reshape(len(kept), -1, 3)
        found[index] = quantised(kept / typical, fields)

    with single_threaded_blas():
        in_parallel(compress, len(patches), 1)
    return [found[index] for index in range(len(patches))]
