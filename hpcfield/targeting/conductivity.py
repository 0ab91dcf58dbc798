"""Uncertain conductivities: quasi-random samples, and each tissue's share of the variance."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.legendre import legvander

from hpcfield.arrays import Floats, Ints

_SURROGATE_SAMPLES = 1 << 15


def unit_samples(count: int, tissues: int, seed: int) -> Floats:
    """The first points of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(tissues, rng=seed).random_base2(int(np.ceil(np.log2(count))))[:count]


def log_uniform(samples: Floats, ranges: Floats) -> Floats:
    """Conductivities for unit samples, given each tissue's (low, high)."""
    return ranges[:, 0] * (ranges[:, 1] / ranges[:, 0]) ** samples


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A polynomial in the unit samples, in orthonormal Legendre terms (polynomial chaos).

    Its squared coefficients split the variance, which by sampling alone would take thousands of
    solves.
    """

    degrees: Ints  # (term, tissue); the first term is the constant
    coefficients: Floats
    unexplained: float  # leave-one-out error, as a share of the variance

    @classmethod
    def fitted(cls, samples: Floats, values: Floats) -> "Surrogate":
        """The family of terms that best predicts each value from the others."""
        fits: list[Surrogate] = []
        for degrees in _families(samples.shape[1]):
            if not fits or 1.5 * len(degrees) <= len(values):
                terms = _terms(samples, degrees)
                inverse = np.linalg.pinv(terms)
                leverage = np.einsum("nt,tn->n", terms, inverse)
                left_out = (values - terms @ inverse @ values) / (1 - leverage)
                share = np.mean(left_out**2) / max(values.var(), 1e-300)
                fits.append(cls(degrees, inverse @ values, float(share)))
        return min(fits, key=lambda fit: fit.unexplained)

    def shares(self) -> tuple[Floats, Floats]:
        """Each tissue's Sobol index: alone, and with all its interactions."""
        involved, squares = self.degrees[1:] > 0, self.coefficients[1:] ** 2
        squares = squares / max(squares.sum(), 1e-300)
        return squares @ (involved & (involved.sum(axis=1, keepdims=True) == 1)), squares @ involved

    def values(self, seed: int) -> Floats:
        """Many more samples than could be solved, for the tails of the distribution."""
        samples = unit_samples(_SURROGATE_SAMPLES, self.degrees.shape[1], seed)
        return _terms(samples, self.degrees) @ self.coefficients


def _families(tissues: int) -> list[Ints]:
    """Degree 1; degrees 2 and 3 without interactions; and with them."""
    eye = np.eye(tissues + 1, dtype=np.int64)[:, 1:]
    full = [
        np.array(
            [
                eye[list(pick)].sum(axis=0)
                for pick in combinations_with_replacement(range(tissues + 1), d)
            ]
        )
        for d in (1, 2, 3)
    ]
    return [full[0], *(each[(each > 0).sum(axis=1) <= 1] for each in full[1:]), *full[1:]]


def _terms(samples: Floats, degrees: Ints) -> Floats:
    top = int(degrees.max())
    values = legvander(2 * samples - 1, top) * np.sqrt(2 * np.arange(top + 1) + 1)
    terms = np.ones((len(samples), len(degrees)))
    for tissue, column in enumerate(degrees.T):
        terms *= values[:, tissue, column]
    return terms
