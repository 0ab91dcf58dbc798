"""A tall matrix in a few bits a value, times a vector: the product is bound by memory.

A 32-bit word holds one value of each of several vectors. A value is read by shifting it to the
word's top. The bits below it are not masked off, since its rounding has already allowed for them.
"""

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load_shifted, prefetch, splat, store
from hpcfield.kernels.threads import in_parallel

TILE = 4 * LANES  # values of one vector that share a scale
_WORD = 32  # bits
_NOISE = 1.3  # a vector's relative error times 2**bits, for Gaussian values
_AHEAD = 96  # cache lines; the processor does not fetch across pages by itself
_PIECE = 512  # tiles


def bits_for(sizes: Floats, tolerance: float) -> Ints:
    """For orthonormal vectors with weights of these usual sizes, and a relative error of their sum.

    It takes the fewest bits if each vector adds the same error.
    """
    shares = sizes / np.linalg.norm(sizes) * np.sqrt(len(sizes))
    return np.rint(np.log2(_NOISE * shares / tolerance)).clip(3, 16).astype(np.int64)


class QuantisedVectors:
    """Up to `length` values of vectors with these numbers of `bits`, filled in runs of tiles."""

    def __init__(self, bits: Ints, length: int) -> None:
        self._bits, places, word, used = bits.tolist(), [], 0, 0
        for width in self._bits:
            if used + width > _WORD:
                word, used = word + 1, 0
            used += width
            places.append((word, _WORD - used))
        # For each vector its word, its shift, and the cache line to ask for while it is read.
        lines = np.arange(len(bits)) * 4 * (word + 1) // len(bits) + _AHEAD
        self._places = np.column_stack([places, lines]).astype(np.uint32)
        tiles = -(-length // TILE)
        self._words = np.zeros((tiles, word + 1, TILE), np.int32)
        self._scales = np.zeros((tiles, len(bits)), np.float32)
        self._sum = np.zeros(tiles * TILE, np.float32)
        self.sum = self._sum[:length]

    @property
    def nbytes(self) -> int:
        return self._words.nbytes + self._scales.nbytes + self._sum.nbytes

    def fill(self, start: int, vectors: Floats) -> None:
        """Set, once, the finite values, (count, n), from `start` on, a multiple of TILE."""
        padded = np.pad(vectors, ((0, 0), (0, -vectors.shape[1] % TILE)))
        rows = slice(start // TILE, (start + padded.shape[1]) // TILE)
        for i, (word, shift, _) in enumerate(self._places.tolist()):
            tiles, words = padded[i].reshape(-1, TILE), self._words[rows, word]
            half, below = 2 ** (self._bits[i] - 1), _WORD - shift - self._bits[i]
            steps = np.abs(tiles).max(axis=1, keepdims=True).clip(1e-20) / (half - 0.5)
            whole = np.rint(tiles / steps - words / 2**below).clip(-half, half - 1).astype(np.int32)
            words |= (whole.view(np.uint32) % (2 * half) << below).view(np.int32)
            self._scales[rows, i] = steps[:, 0] / 2 ** (below + shift)

    def combine(self, weights: Floats) -> None:
        """Overwrite `sum` with the vectors times these float32 weights."""
        parts = self._words, self._places, self._scales, weights, self._sum
        in_parallel(_combine, len(self._scales), _PIECE, *parts)


@kernel
def _combine(
    start: int, stop: int, words: Ints, places: Ints, scales: Floats, weights: Floats, out: Floats
) -> None:
    for tile in range(start, stop):
        first = 4 * tile * words.shape[1]
        a = b = c = d = splat(0)
        for i in range(len(places)):
            w, at, shift = weights[i] * scales[tile, i], first + 4 * places[i, 0], places[i, 1]
            prefetch(words, first + places[i, 2])
            a += w * load_shifted(words, at, shift)
            b += w * load_shifted(words, at + 1, shift)
            c += w * load_shifted(words, at + 2, shift)
            d += w * load_shifted(words, at + 3, shift)
        store(out, 4 * tile, a)
        store(out, 4 * tile + 1, b)
        store(out, 4 * tile + 2, c)
        store(out, 4 * tile + 3, d)
