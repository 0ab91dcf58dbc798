"""Weighted sums of fields that are held patch by patch, in one or two bytes a value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load, load_integers, prefetch, splat, store
from hpcfield.kernels.threads import in_parallel

_TILE = 4 * LANES  # values of one vector that share a scale
_PRECISE = 8  # leading vectors in 16 bits; the rest carry so little that 8 will do
_AHEAD = 96  # cache lines; the processor does not fetch across pages by itself
_PIECE = 8  # patches


class Quantised(NamedTuple):
    """The fields of a patch as whole numbers, with the scale of each tile."""

    mixing: Floats  # (field, weight), padded to whole lanes
    fine: Ints  # this and the rest are flat, tile after tile
    coarse: Ints
    scales: Floats


def quantised(mixing: Floats, fields: Floats) -> Quantised:
    """A patch's finite fields, (field, point, 3), and the map from the common weights to theirs.

    The weightiest fields come first.
    """
    padded = np.pad(fields.reshape(len(fields), -1), ((0, 0), (0, -fields[0].size % _TILE)))
    tiles = padded.reshape(len(fields), -1, _TILE).transpose(1, 0, 2)
    steps = np.where(np.arange(len(fields)) < _PRECISE, 32767, 127).astype(np.float32)
    scales = np.abs(tiles).max(axis=2).clip(1e-30) / steps
    fine, coarse = np.split(np.rint(tiles / scales[..., None]), [_PRECISE], axis=1)
    return Quantised(
        np.pad(mixing, ((0, 0), (0, -mixing.shape[1] % LANES))).astype(np.float32, order="C"),
        fine.astype(np.int16).ravel(),
        coarse.astype(np.int8).ravel(),
        scales.ravel(),
    )


class QuantisedPatches:
    """Together, the patches' `rows` name every point once."""

    def __init__(self, rows: Sequence[Ints], patches: Sequence[Quantised]) -> None:
        self._rows = np.concatenate(rows).astype(np.uint32)
        self._values = Quantised(*map(np.concatenate, zip(*patches, strict=True)))
        sizes = np.array([[len(r), *map(len, p)] for r, p in zip(rows, patches, strict=True)])
        self._starts = np.pad(sizes.cumsum(axis=0), ((1, 0), (0, 0)))
        self._weights = np.zeros_like(self._values.mixing[0])
        pieces = -(-len(rows) // _PIECE)
        self._mixed = np.zeros((pieces, sizes[:, 1].max()), np.float32)
        self._totals = np.zeros((pieces, 3 * sizes[:, 0].max() + _TILE), np.float32)
        self.sum = np.zeros((len(self._rows), 3), np.float32)

    @property
    def nbytes(self) -> int:
        """The memory that one sum reads and writes."""
        return sum(array.nbytes for array in (*self._values, self._rows, self.sum))

    def combine(self, weights: Floats) -> None:
        """Overwrite `sum` with that for these common weights."""
        self._weights[: len(weights)] = weights
        parts = self._starts, self._rows, *self._values, self._weights, self._mixed, self._totals
        in_parallel(_combine, len(self._starts) - 1, _PIECE, *parts, self.sum)


@kernel
def _combine(
    start: int, stop: int, starts: Ints, rows: Ints, mixing: Floats, fine: Ints, coarse: Ints,
    scales: Floats, common: Floats, mixed: Floats, totals: Floats, out: Floats,
) -> None:  # fmt: skip
    weights, total, runs = mixed[start // _PIECE], totals[start // _PIECE], len(common) // LANES
    for patch in range(start, stop):
        point, first, wide, narrow, scale = starts[patch]
        points, count = starts[patch + 1, 0] - point, starts[patch + 1, 1] - first
        wide, narrow, precise = wide // LANES, narrow // LANES, min(count, _PRECISE)
        for i in range(count):
            a = splat(0)
            for run in range(runs):
                prefetch(mixing, (first + i) * runs + run + _AHEAD)
                a = a + load(mixing, (first + i) * runs + run) * load(common, run)
            store(total, 0, a)
            weights[i] = total[:LANES].sum()
        for tile in range(-(-3 * points // _TILE)):
            a = b = c = d = splat(0)
            for i in range(precise):
                w, at = weights[np.uint32(i)] * scales[np.uint32(scale + i)], wide + 4 * i
                prefetch(fine, at // 2 + _AHEAD)
                prefetch(fine, at // 2 + _AHEAD + 1)
                a, b = a + w * load_integers(fine, at), b + w * load_integers(fine, at + 1)
                c, d = c + w * load_integers(fine, at + 2), d + w * load_integers(fine, at + 3)
            for i in range(precise, count):
                w = weights[np.uint32(i)] * scales[np.uint32(scale + i)]
                at = narrow + 4 * (i - precise)
                prefetch(coarse, at // 4 + _AHEAD)
                a, b = a + w * load_integers(coarse, at), b + w * load_integers(coarse, at + 1)
                c, d = c + w * load_integers(coarse, at + 2), d + w * load_integers(coarse, at + 3)
            wide, narrow, scale = wide + 4 * precise, narrow + 4 * (count - precise), scale + count
            store(total, 4 * tile, a)
            store(total, 4 * tile + 1, b)
            store(total, 4 * tile + 2, c)
            store(total, 4 * tile + 3, d)
        for p, row in enumerate(rows[point : point + points]):
            for axis in range(3):
                out[row, axis] = total[3 * p + axis]
