"""A tall matrix in one or two bytes a value, times a vector: the product is bound by memory."""

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load_integers, prefetch, splat, store
from hpcfield.kernels.threads import in_parallel

TILE = 4 * LANES  # values of one vector that share a scale
_PRECISE = 32  # leading vectors in 16 bits; the rest carry so little that 8 will do
_AHEAD = 96  # cache lines; the processor does not fetch across pages by itself
_PIECE = 512  # tiles


class QuantisedVectors:
    """Up to `length` values of each of `count` vectors, filled in runs of whole tiles."""

    def __init__(self, count: int, length: int) -> None:
        tiles, precise = -(-length // TILE), min(count, _PRECISE)
        self._fine = np.zeros((tiles, precise, TILE), np.int16)
        self._coarse = np.zeros((tiles, count - precise, TILE), np.int8)
        self._scales = np.zeros((tiles, count), np.float32)
        self._sum = np.zeros(tiles * TILE, np.float32)
        self.sum = self._sum[:length]

    @property
    def nbytes(self) -> int:
        return self._fine.nbytes + self._coarse.nbytes + self._scales.nbytes + self._sum.nbytes

    def fill(self, start: int, vectors: Floats) -> None:
        """Set the finite values, (count, n), from `start` on, which is a multiple of TILE."""
        padded = np.pad(vectors, ((0, 0), (0, -vectors.shape[1] % TILE)))
        tiles = padded.reshape(len(vectors), -1, TILE).transpose(1, 0, 2)
        rows, precise = slice(start // TILE, start // TILE + len(tiles)), self._fine.shape[1]
        steps = np.where(np.arange(len(vectors)) < precise, 32767, 127).astype(np.float32)
        self._scales[rows] = np.abs(tiles).max(axis=2).clip(1e-30) / steps
        whole = np.rint(tiles / self._scales[rows][..., None])
        self._fine[rows], self._coarse[rows] = whole[:, :precise], whole[:, precise:]

    def combine(self, weights: Floats) -> None:
        """Overwrite `sum` with the vectors times these float32 weights."""
        parts = self._fine, self._coarse, self._scales, weights, self._sum
        in_parallel(_combine, len(self._scales), _PIECE, *parts)


@kernel
def _combine(
    start: int, stop: int, fine: Ints, coarse: Ints, scales: Floats, weights: Floats, out: Floats
) -> None:
    first, rest = fine.shape[1], coarse.shape[1]
    for tile in range(start, stop):
        a = b = c = d = splat(0)
        for i in range(first):
            w, at = weights[i] * scales[tile, i], 4 * (tile * first + i)
            prefetch(fine, at // 2 + _AHEAD)
            prefetch(fine, at // 2 + _AHEAD + 1)
            a, b = a + w * load_integers(fine, at), b + w * load_integers(fine, at + 1)
            c, d = c + w * load_integers(fine, at + 2), d + w * load_integers(fine, at + 3)
        for i in range(rest):
            w, at = weights[first + i] * scales[tile, first + i], 4 * (tile * rest + i)
            prefetch(coarse, at // 4 + _AHEAD)
            a, b = a + w * load_integers(coarse, at), b + w * load_integers(coarse, at + 1)
            c, d = c + w * load_integers(coarse, at + 2), d + w * load_integers(coarse, at + 3)
        store(out, 4 * tile, a)
        store(out, 4 * tile + 1, b)
        store(out, 4 * tile + 2, c)
        store(out, 4 * tile + 3, d)
