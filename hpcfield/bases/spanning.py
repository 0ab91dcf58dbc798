"""Many similar sources as combinations of a few of them, which alone need a solve.

The field is linear in dA/dt, and dA/dt within the head is fixed by its values just below the
scalp. So weights that reproduce a source there reproduce its field too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.kernels import dense
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.contract import Source

_DEPTH = 6 * MM
_POINTS = 3000
_SOURCES_PER_PIECE = 16


class SampledSources:
    """The dA/dt of some sources below a scalp, and its inner products."""

    def __init__(self, sources: Sequence[Source], scalp: Scalp) -> None:
        self._points = scalp.offset_samples(-_DEPTH, _POINTS)
        self._samples = _sampled(sources, self._points)
        self._products = dense.gram(self._samples)

    def span(self, rows: Ints, tolerance: float) -> "Span":
        """Choose among some rows the fewest sources that give all to a relative tolerance."""
        order, rank = self._pivoted(rows, tolerance)
        return self._span_of(order[:rank])

    def leading(self, count: int) -> "Span":
        """Choose so many of all sources that they give the others best."""
        order, _ = self._pivoted(np.arange(len(self._samples)), 0)
        return self._span_of(order[:count])

    def _pivoted(self, rows: Ints, tolerance: float) -> tuple[Ints, int]:
        """Order rows by what each adds to those before, and count those that add enough."""
        products = self._products[np.ix_(rows, rows)]
        norms = np.sqrt(products.diagonal())
        _, order, rank, _ = dpstrf(products / np.outer(norms, norms), tol=tolerance**2)
        return rows[order - 1], rank

    def _span_of(self, chosen: Ints) -> "Span":
        basis, triangle = np.linalg.qr(self._samples[chosen].T.astype(np.float64))
        return Span(chosen, self._points, np.linalg.solve(triangle, basis.T).T)

    def weights(self, span: "Span", rows: Ints) -> Floats:
        """Return the weights, (row, chosen), of sources that are already sampled."""
        return self._samples[rows] @ span.to_weights


@dataclass(frozen=True, eq=False)
class Span:
    """A few sources, and the least-squares map from any source's samples to their weights."""

    chosen: Ints
    points: Floats
    to_weights: Floats  # (3 × point, chosen)

    def weights(self, sources: Sequence[Source]) -> Floats:
        """Return the weights, (source, chosen), of further sources."""
        return _sampled(sources, self.points) @ self.to_weights


def _sampled(sources: Sequence[Source], points: Floats) -> Floats:
    samples = np.empty((len(sources), points.size), np.float32)

    def sample(start: int, stop: int) -> None:
        for row in range(start, stop):
            samples[row] = sources[row].dadt(points).ravel()

    in_parallel(sample, len(sources), _SOURCES_PER_PIECE)
    return samples
