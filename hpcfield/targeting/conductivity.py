"""Uncertain conductivities: quasi-random samples, and each tissue's share of the variance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.legendre import legvander

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import element_conductivity
from hpcfield.arrays import Floats, Ints

_SURROGATE_SAMPLES = 1 << 15
_SAMPLES_PER_TERM = 1.5  # the fewest with which a family of terms is tried
_INTERVAL = (0.025, 0.975)
_MOST_UNEXPLAINED = 0.05  # of the variance; above it, the shares are in doubt


@dataclass(frozen=True)
class Sensitivity:
    """The spread of the objective in V/m at 1 A/µs, and each tissue's share of its variance."""

    mean: float
    std: float
    interval_95: list[float]
    shares: dict[str, float]  # due to each tissue alone
    total_shares: dict[str, float]  # with its interactions
    unexplained: float
    warnings: tuple[str, ...]

    @property
    def headline(self) -> str:
        """The result in a few words."""
        low, high = self.interval_95
        tissue = max(self.shares, key=lambda name: self.shares[name])
        return f"95 % within {low:.3f} to {high:.3f} V/m, {self.shares[tissue]:.0%} due to {tissue}"


def with_conductivities(head: Head, usual: Mapping[int, float], drawn: Mapping[int, float]) -> Head:
    """Return a head whose tissues have the `drawn` conductivities, by tag, in place of the `usual`.

    A tissue's tensors scale with its conductivity.
    """
    ratios = element_conductivity(head.tags, {**usual, **drawn})
    ratios /= element_conductivity(head.tags, usual)
    return replace(head, conductivity=(head.conductivity.T * ratios).T)


def split_variance(values: Floats, tissues: Sequence[str], seed: int) -> Sensitivity:
    """Describe the objective's values at the `unit_samples` of this seed."""
    surrogate = Surrogate.fitted(unit_samples(len(values), len(tissues), seed), values)
    alone, total = surrogate.shares()
    population = values
    warnings = []
    if surrogate.unexplained <= _MOST_UNEXPLAINED:
        population = surrogate.values(seed)
    else:
        warnings.append(
            f"the shares' fit leaves {surrogate.unexplained:.0%} of the variance unexplained. "
            "Take more samples."
        )
    return Sensitivity(
        mean=float(values.mean()),
        std=float(values.std(ddof=1)),
        interval_95=np.quantile(population, _INTERVAL).tolist(),
        shares=dict(zip(tissues, alone.tolist(), strict=True)),
        total_shares=dict(zip(tissues, total.tolist(), strict=True)),
        unexplained=surrogate.unexplained,
        warnings=tuple(warnings),
    )


def unit_samples(count: int, tissues: int, seed: int) -> Floats:
    """Return the first points of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(tissues, rng=seed).random_base2(int(np.ceil(np.log2(count))))[:count]


def log_uniform(samples: Floats, ranges: Floats) -> Floats:
    """Return the conductivities for unit samples, given each tissue's (low, high)."""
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
        """Fit the family of terms that best predicts each value from the others."""
        fits: list[Surrogate] = []
        for degrees in _families(samples.shape[1]):
            if not fits or _SAMPLES_PER_TERM * len(degrees) <= len(values):
                terms = _terms(samples, degrees)
                inverse = np.linalg.pinv(terms)
                leverage = np.einsum("nt,tn->n", terms, inverse)
                left_out = (values - terms @ inverse @ values) / (1 - leverage)
                share = np.mean(left_out**2) / max(values.var(), 1e-300)
                fits.append(cls(degrees, inverse @ values, float(share)))
        return min(fits, key=lambda fit: fit.unexplained)

    def shares(self) -> tuple[Floats, Floats]:
        """Return each tissue's Sobol index: alone, and with all its interactions."""
        involved = self.degrees[1:] > 0
        alone = involved & (involved.sum(axis=1, keepdims=True) == 1)
        squares = self.coefficients[1:] ** 2
        squares = squares / max(squares.sum(), 1e-300)
        return squares @ alone, squares @ involved

    def values(self, seed: int) -> Floats:
        """Return many more samples than could be solved, for the tails of the distribution."""
        samples = unit_samples(_SURROGATE_SAMPLES, self.degrees.shape[1], seed)
        return _terms(samples, self.degrees) @ self.coefficients


def _families(tissues: int) -> list[Ints]:
    """Return the families of terms to try: linear, curved without interactions, and with them."""
    linear, *curved = (_terms_up_to(degree, tissues) for degree in (1, 2, 3))
    without_interactions = [family[(family > 0).sum(axis=1) <= 1] for family in curved]
    return [linear, *without_interactions, *curved]


def _terms_up_to(degree: int, tissues: int) -> Ints:
    """Return the degrees, (term, tissue), of all terms up to a total degree; the constant first."""
    factors = np.eye(tissues + 1, dtype=np.int64)[:, 1:]  # the number one, and then each tissue
    products = combinations_with_replacement(range(tissues + 1), degree)
    return np.array([factors[list(product)].sum(axis=0) for product in products])


def _terms(samples: Floats, degrees: Ints) -> Floats:
    top = int(degrees.max())
    values = legvander(2 * samples - 1, top) * np.sqrt(2 * np.arange(top + 1) + 1)
    terms = np.ones((len(samples), len(degrees)))
    for tissue, column in enumerate(degrees.T):
        terms *= values[:, tissue, column]
    return terms
