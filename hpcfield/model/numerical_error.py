"""The numerical error of a head's fields at given poses: its estimate, and fields that have less.

Errors are relative, and are those of the mesh's elements alone. They are NaN at poses that were
not tracked, and where the solver offers no estimate.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.regions import Region
from hpcfield.anatomy.shares import samples_by_share
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.coils.coil import Coil as Windings
from hpcfield.coils.coil import PlacedCoil
from hpcfield.kernels.simd import LANES
from hpcfield.model.regions import Samples
from hpcfield.model.solving import BLOCK, Solving, fields_at_poses, tracked_rows
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.solvers.contract import Response
from hpcfield.solvers.fem import estimate
from hpcfield.solvers.fem.solver import FemResponse, FemSolver, RecoveredResponse
from hpcfield.solvers.quantities import (
    COMPONENT,
    MEAN_MAGNITUDE,
    VECTOR_MEAN,
    Averaging,
    PointFields,
    RegionMeans,
)

_MOST_POINTS = 10_000  # that stand for all, in the estimate at points


@dataclass(frozen=True, eq=False)
class MeanErrors:
    """The errors of means over regions. Each is (pose, region)."""

    mean_magnitude: Floats  # of ⟨‖E‖⟩
    vector_mean: Floats  # of ‖⟨E⟩‖
    component: Floats  # of ⟨E·direction⟩; NaN for a region without directions

    @classmethod
    def of(cls, errors: Floats) -> "MeanErrors":
        """Name the errors, (pose, region, 3), as `RegionMeans` orders them."""
        return cls(errors[..., MEAN_MAGNITUDE], errors[..., VECTOR_MEAN], errors[..., COMPONENT])


def mean_errors(
    solving: Solving, coil: Windings, matrices: Floats, regions: Sequence[Samples]
) -> MeanErrors:
    """Estimate the errors of the means that the solver gives over some regions' samples.

    `matrices` are the poses in m, (pose, 4, 4). For each sixteen of them, this costs about two
    solves, however many the regions. The component is that along the samples' normals.
    """
    given = [Averaging(each.points, each.weights, each.normals) for each in regions]
    shapes = [each.region for each in regions]
    return MeanErrors.of(errors_of_averages(solving, coil, matrices, given, shapes))


def errors_of_averages(
    solving: Solving,
    coil: Windings,
    matrices: Floats,
    given: Sequence[Averaging],
    shapes: Sequence[Region | None],
    *,
    recovered: bool = False,
) -> Floats:
    """Estimate the errors of means over regions, (pose, region, 3), in `RegionMeans`'s order.

    Where a region's shape is given, the error of counting whole elements at its rim is included.
    With `recovered`, they are those of the recovered field, whichever the solver itself gives.
    """
    errors = np.full((len(matrices), len(given), 3), np.nan)
    rows = tracked_rows(matrices)
    solver = _estimating_solver(solving) if len(rows) and given else None
    if solver:
        if recovered:
            solver = copy.copy(solver)
            solver.recovery = True
        exact = [_by_share(solver.head, *pair) for pair in zip(given, shapes, strict=True)]
        sources = [PlacedCoil(coil, matrix) for matrix in matrices[rows]]
        errors[rows] = estimate.error_of_means(
            solver, sources, RegionMeans(given), RegionMeans(exact)
        )
    return errors


def point_error(solving: Solving, source: PlacedCoil, points: Floats) -> float:
    """Estimate the error of one pose's field at some points."""
    solver = _estimating_solver(solving)
    return float(solving.estimator(solver, points)([source])[0]) if solver else np.nan


def fields_with_errors(
    solving: Solving,
    response: Response,
    coil: Windings,
    matrices: Floats,
    didt: Floats,
    points: Floats,
) -> tuple[Floats, Floats]:
    """Return E, (pose, point, 3), from the response at some points, and its error, (pose,).

    The error is estimated for the first sixteen tracked poses of the first block.
    """
    errors = np.full(len(matrices), np.nan)
    first = tracked_rows(matrices[:BLOCK])[:LANES]
    solver = _estimating_solver(solving) if len(first) else None
    if solver is None:
        return fields_at_poses(response, coil, matrices, didt, len(points)), errors
    assert isinstance(response, FemResponse | RecoveredResponse)
    others = matrices.copy()
    others[first] = np.nan
    fields = fields_at_poses(response, coil, others, didt, len(points))

    sources = [PlacedCoil(coil, matrices[row], didt[row]) for row in first]
    potentials = solver.potentials(sources)
    first_fields = fields[first]
    response.fill(*potentials, first_fields)
    fields[first] = first_fields
    if len(points) > _MOST_POINTS:
        points = np.random.default_rng(0).choice(points, _MOST_POINTS, replace=False)
    errors[first] = solving.estimator(solver, points)(sources, potentials)
    return fields, errors


def refined_at_points(
    solving: Solving,
    coil: Windings,
    matrices: Floats,
    didt: Floats,
    points: Floats,
    options: AccuracyOptions,
) -> tuple[Floats, Floats]:
    """Solve to the options' accuracy. Return E, (pose, point, 3), and each pose's error."""
    fields = np.full((len(matrices), len(points), 3), np.nan, np.float32)
    errors = np.full(len(matrices), np.nan)
    for rows in _tracked_blocks(matrices):
        sources = [PlacedCoil(coil, matrices[row], didt[row]) for row in rows]
        if found := solving.refine(sources, PointFields(points), options):
            fields[rows] = found.fields
            errors[rows] = found.errors
            del found  # and with it the solver, before the next is made
            continue
        response = solving.solver().at(points)
        for part in blocks(len(rows), LANES):
            some = rows[part]
            fields[some], errors[some] = fields_with_errors(
                solving, response, coil, matrices[some], didt[some], points
            )
    return fields, errors


def largest(errors: Floats) -> float | None:
    """Return the largest of the errors that are known, if any is."""
    known = errors[np.isfinite(errors)]
    return float(known.max()) if len(known) else None


def _tracked_blocks(matrices: Floats) -> list[Ints]:
    """Cut the poses into blocks that are refined together, the same in memory as in a store."""
    parts = [rows.start + tracked_rows(matrices[rows]) for rows in blocks(len(matrices), BLOCK)]
    return [rows for rows in parts if len(rows)]


def _estimating_solver(solving: Solving) -> FemSolver | None:
    solver = solving.solver() if solving.method.estimates_error else None
    return solver if isinstance(solver, FemSolver) else None


def _by_share(head: Head, given: Averaging, shape: Region | None) -> Averaging:
    """Sample a region finely. Each new point takes the direction of the nearest given one."""
    found = samples_by_share(shape, head, given.points) if shape else None
    if found is None:
        return given
    points, weights = found
    if given.directions is None:
        return Averaging(points, weights)
    return Averaging(points, weights, given.directions[KDTree(given.points).query(points)[1]])
