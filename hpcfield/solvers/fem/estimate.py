"""The error of first-order elements, from a cheap approximation of the second-order field.

Near the points, the second order is solved on a patch. Everywhere else, the residual on the edge
functions stands in for it, and one rough solve carries both corrections through the head. The
estimate is the change that this makes, plus a margin for what it misses. The margin rests on one
assumption, that of saturation (Bank and Weiser 1985): each of the two corrections at least halves
the error that it addresses.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield.arrays import Floats, blocks
from hpcfield.kernels.simd import LANES, lane_zeros
from hpcfield.solvers.contract import Source
from hpcfield.solvers.fem.edge_residuals import EdgeTable, edge_correction
from hpcfield.solvers.fem.patch import Patch
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.solvers.quantities import (
    PointFields,
    Quantities,
    RegionMeans,
    left_of_mean,
    relative_difference,
)

SATURATION = 0.5  # the share of the error at points that a correction may leave
CORRECTION_TOLERANCE = 0.03
_FIELD_TOLERANCE = 1e-3


def error_at_points(solver: FemSolver, sources: Sequence[Source], points: Floats) -> Floats:
    """Estimate the relative error of each source's field, in the 2-norm over the points."""
    field = PointFields(points)
    errors = []
    for found in _corrected(solver, sources, points, field):
        change = field.change(found.everywhere, found.given)
        errors.append(field.total(change, field.left(found.everywhere, found.given, SATURATION)))
    return np.concatenate(errors)


def error_of_means(
    solver: FemSolver, sources: Sequence[Source], given: RegionMeans, exact: RegionMeans
) -> Floats:
    """Estimate the relative errors, (source, region, 3), of means over the `given` samples.

    `exact` samples the same regions finely.
    """
    errors = []
    for found in _corrected(solver, sources, given.points, exact):
        values = given.values(found.given)
        change = relative_difference(values, exact.values(found.everywhere))
        by_patch = relative_difference(values, exact.values(found.on_patch))
        left_by_residuals = exact.left(found.everywhere, found.on_patch, SATURATION)
        errors.append(change + left_of_mean(SATURATION) * by_patch + left_by_residuals)
    return np.concatenate(errors)


@dataclass(frozen=True, eq=False)
class _Fields:
    """The solver's own fields, and those at the quantities' points after each correction."""

    given: Floats
    on_patch: Floats
    everywhere: Floats


def _corrected(
    solver: FemSolver, sources: Sequence[Source], given_points: Floats, quantities: Quantities
) -> Iterator[_Fields]:
    """Solve and correct each block of sources."""
    head = solver.head
    response = solver.at(given_points)
    holders = head.field_elements(quantities.points)
    patch = Patch(head, quantities.points, holders, quantities.groups)
    edges = EdgeTable.of_pattern(*solver.coupling.pattern)
    rows = edges.rows(patch.tets)
    no_source = lane_zeros(len(patch.nodes), 3)
    for block in blocks(len(sources), LANES):
        count = len(sources[block])
        v, a = solver.potentials(sources[block], _FIELD_TOLERANCE)
        given = np.full((count, len(given_points), 3), np.nan, np.float32)
        response.fill(v, a, given)

        on_patch = patch.embedded(v)
        correction, patch_charges = patch.correction(on_patch, a)
        on_patch += correction
        coefficients, charges = edge_correction(head, edges, v, a, rows[patch.solved_edges])
        everywhere = on_patch + patch.of_edges(coefficients, rows)
        del coefficients
        charges[patch.nodes] += patch_charges
        everywhere += patch.embedded(solver.system.solve(charges, tolerance=CORRECTION_TOLERANCE))

        # At the points themselves, dA/dt need not be interpolated.
        dadt = np.array([source.dadt(quantities.points) for source in sources[block]])
        yield _Fields(
            given,
            patch.probe.fields(on_patch, no_source, count) - dadt,
            patch.probe.fields(everywhere, no_source, count) - dadt,
        )
