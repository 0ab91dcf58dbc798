"""What every solver does. Bases and targeting are written against this alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from hpcfield.arrays import Floats


class Source(Protocol):
    """Anything outside the head that induces a field."""

    def dadt(self, points: Floats, /) -> Floats:
        """dA/dt in V/m at points, (n, 3) in m: minus the primary electric field."""
        ...


@dataclass(frozen=True, eq=False)
class Currents:
    """Current elements j that stand for functionals of the field.

    For any source, functional k has the value Σₙ moments[n, :, k] · dA/dt(positions[n]).
    """

    positions: Floats  # (n, 3), m
    moments: Floats  # (n, 3, k)


class Response(Protocol):
    """The linear map from sources to the total field at fixed points, and its transpose.

    A `slack` is a relative error that the caller accepts. An iteration may stop there, if its own
    tolerance is finer.
    """

    def forward(self, sources: Sequence[Source], /, slack: float = 0) -> Floats:
        """E in V/m, (source, point, 3); NaN at points outside the head."""
        ...

    def adjoint(self, functionals: Floats, /, slack: float = 0) -> Currents:
        """The currents of the functionals Σₚ c[k, p] · E(p), given as c, (k, point, 3).

        Points outside the head do not count.
        """
        ...


class Solver(Protocol):
    """A head on which all the work that sources share has been done."""

    def at(self, points: Floats, /) -> Response:
        """The response at points, (n, 3) in m."""
        ...
