"""What every FMM back end offers: sums of q/|target - source| for columns of densities."""

from typing import Protocol

from hpcfield.arrays import Floats


class Sums(Protocol):
    """Linear maps from n sources to m targets. A source exactly on a target is left out."""

    def potentials(self, charges: Floats, /) -> Floats:
        """(n, k) to (m, k)."""
        ...

    def gradients(self, charges: Floats, /) -> Floats:
        """The potentials' gradients at the targets: (n, k) to (m, 3, k)."""
        ...

    def derivatives(self, charges: Floats, directions: Floats, /) -> Floats:
        """The gradients times one vector at each target, (m, 3): (n, k) to (m, k)."""
        ...

    def potentials_transposed(self, weights: Floats, /) -> Floats:
        """(m, k) to (n, k)."""
        ...

    def gradients_transposed(self, weights: Floats, /) -> Floats:
        """The potential, at the sources, of dipoles at the targets: (m, 3, k) to (n, k)."""
        ...

    def derivatives_transposed(self, weights: Floats, directions: Floats, /) -> Floats:
        """The same for dipoles along fixed vectors, (m, 3): (m, k) to (n, k)."""
        ...
