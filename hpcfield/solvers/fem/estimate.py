"""The error of first-order elements, from a cheap approximation of the second-order field.

Near the points, the second order is solved on a patch. Everywhere else, the residual on the edge
functions stands in for it, and one rough solve carries both corrections through the head. The
estimate is the change that this makes, plus a margin for what it misses. The margin rests on one
assumption, that of saturation (Bank and Weiser 1985): each of the two corrections at least halves
the error that it addresses.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield.arrays import Floats, blocks
from hpcfield.kernels.simd import LANES, lane_zeros
from hpcfield.kernels.threads import meanwhile
from hpcfield.solvers.contract import Source
from hpcfield.solvers.fem.edge_residuals import EdgeCorrection
from hpcfield.solvers.fem.patch import Patch
from hpcfield.solvers.fem.solver import FemSolver, Potentials
from hpcfield.solvers.quantities import (
    PointFields,
    Quantities,
    RegionMeans,
    left_of_mean,
    relative_difference,
)

SATURATION = 0.5  # the share of the error at points that a correction may leave
CORRECTION_TOLERANCE = 0.03
_FIELD_TOLERANCE = 1e-3  # of the estimate's own solve, and so the least error that it states


class PointEstimator:
    """Estimates the relative error of the field at fixed points, in the 2-norm over them."""

    def __init__(self, solver: FemSolver, points: Floats) -> None:
        self._field = PointFields(points)
        self._corrector = _Corrector(solver, points, self._field)

    def __call__(self, sources: Sequence[Source], potentials: Potentials | None = None) -> Floats:
        """Return the error for up to LANES sources, whose potentials may be known already."""
        found = self._corrector(sources, potentials)
        change = self._field.change(found.everywhere, found.given)
        left = self._field.left(found.everywhere, found.given, SATURATION)
        return self._field.total(change, left)


def error_of_means(
    solver: FemSolver, sources: Sequence[Source], given: RegionMeans, exact: RegionMeans
) -> Floats:
    """Estimate the relative errors, (source, region, 3), of means over the `given` samples.

    `exact` samples the same regions finely.
    """
    corrector = _Corrector(solver, given.points, exact)
    errors = []
    for block in blocks(len(sources), LANES):
        found = corrector(sources[block])
        values = given.values(found.given)
        change = relative_difference(values, exact.values(found.everywhere))
        by_patch = relative_difference(values, exact.values(found.on_patch))
        left_by_residuals = exact.left(found.everywhere, found.on_patch, SATURATION)
        margin = left_of_mean(SATURATION) * by_patch + left_by_residuals + _FIELD_TOLERANCE
        errors.append(change + margin)
    return np.concatenate(errors)


@dataclass(frozen=True, eq=False)
class _Fields:
    """The solver's own fields, and those at the quantities' points after each correction."""

    given: Floats
    on_patch: Floats
    everywhere: Floats


class _Corrector:
    """Solves for up to LANES sources, and makes both corrections."""

    def __init__(self, solver: FemSolver, given_points: Floats, quantities: Quantities) -> None:
        self._solver = solver
        self._response = solver.at(given_points)
        self._points = quantities.points
        holders = solver.head.field_elements(self._points)
        head_rows, self._patch = meanwhile(
            lambda: solver.coupling.edges.rows(solver.head.tets),
            lambda: Patch(solver.head, self._points, holders, quantities.groups),
        )
        edges = solver.coupling.edges
        self._patch_rows = edges.rows(self._patch.tets)
        solved = self._patch_rows[self._patch.solved_edges]
        self._on_edges = EdgeCorrection(solver.head, edges, head_rows, solved)

    def __call__(self, sources: Sequence[Source], known: Potentials | None = None) -> _Fields:
        solver = self._solver
        patch = self._patch
        v, a = known or solver.potentials(sources, _FIELD_TOLERANCE)
        given = np.full((len(sources), self._response.n_points, 3), np.nan, np.float32)
        self._response.fill(v, a, given)

        on_patch = patch.embedded(v)
        correction, patch_charges = patch.correction(on_patch, a)
        on_patch += correction
        coefficients, charges = self._on_edges(v, a)
        everywhere = on_patch + patch.of_edges(coefficients, self._patch_rows)
        del coefficients
        charges[patch.nodes] += patch_charges
        everywhere += patch.embedded(solver.system.solve(charges, slack=CORRECTION_TOLERANCE))

        # At the points themselves, dA/dt need not be interpolated.
        dadt = np.array([source.dadt(self._points) for source in sources])
        no_source = lane_zeros(len(patch.nodes), 3, width=v.shape[1])
        return _Fields(
            given,
            patch.probe.fields(on_patch, no_source, len(sources)) - dadt,
            patch.probe.fields(everywhere, no_source, len(sources)) - dadt,
        )
