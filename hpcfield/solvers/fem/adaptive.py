"""Solves on finer and finer levels, until the estimated error is small enough.

A level has two errors. That near the points follows from the change since the last level, as the
field of second-order elements on a faceted head converges at about first order. That of the
first-order elements far away follows from their residual on the edge functions. The next level
shortens the edges for the one, and widens the zone of second order for the other.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.bisection import TooManyElements
from hpcfield.anatomy.edges import EdgeTable
from hpcfield.anatomy.head import Head
from hpcfield.arrays import MM, Bools, Floats, blocks
from hpcfield.kernels.simd import LANES, lane_zeros
from hpcfield.solvers.contract import Source
from hpcfield.solvers.fem.edge_residuals import EdgeCorrection
from hpcfield.solvers.fem.estimate import CORRECTION_TOLERANCE, SATURATION
from hpcfield.solvers.fem.levels import Level, LevelMesh, Refiner
from hpcfield.solvers.fem.second_order import SecondOrderSolver
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.solvers.quantities import Quantities, left_of_mean

FIRST_REACH = 20 * MM
DECAY = 35 * MM  # of further reach, which lessens the far error by about a factor of e
SHORTEST_EDGE = 0.1 * MM  # in shorter ones, float32 leaves too few digits for a gradient
_SAFETY = 1.25  # Roache's (1994) factor on an error that is extrapolated from two meshes
_FAR_MARGIN = 1 + math.sqrt(left_of_mean(SATURATION))
# By how much a level divides the edges' lengths:
_FIRST_STEP = 2.0
_LEAST_STEP = 1.4
_GREATEST_STEP = 2.5
# A level aims at this share of the accuracy, with this ratio of the far error to the near one.
_AIM = 0.95
_FAR_TO_NEAR = 0.6
_MOST_LEVELS = 8

Counted = Callable[[Floats], Bools]  # from the fields to the errors that must meet the accuracy


@dataclass(frozen=True, eq=False)
class Refinement:
    """The last level that was solved."""

    level: Level
    solver: SecondOrderSolver
    fields: Floats  # (source, point, 3)
    errors: Floats  # relative, (source, ...), as the quantities have them


def refine(
    head: Head,
    sources: Sequence[Source],
    quantities: Quantities,
    accuracy: float,
    most_bytes: float,
    *,
    counted: Counted | None = None,
    reach: float = FIRST_REACH,
) -> Refinement | None:
    """Refine until the errors are within the accuracy, or no further level is within the limits.

    The result is None if not even the first level fits in the memory.
    """
    refiner = Refiner(head, quantities.points)
    mesh = _first_fitting(refiner, [Level(1, reach)], most_bytes)
    if mesh is None:
        return None
    near_aim = _AIM * accuracy / quantities.total(np.ones(1), np.full(1, _FAR_TO_NEAR)).item()
    near = None
    last_step = 1.0
    last_fields = None
    for count in range(1, _MOST_LEVELS + 1):
        solver = None  # The last level's memory is freed first.
        solver = mesh.solver()
        level = mesh.level
        fields, with_far = _solved(solver, sources, quantities.points)
        counts = counted(fields) if counted else np.True_
        far = _FAR_MARGIN * quantities.change(with_far, fields)
        if last_fields is not None and level.step > last_step:
            near = _SAFETY * quantities.left(with_far, last_fields, last_step / level.step)
        if near is not None and _worst(quantities.total(near, far), counts) <= accuracy:
            break

        near_excess = None if near is None else _worst(near, counts) / near_aim
        far_excess = _worst(far, counts) / (_FAR_TO_NEAR * near_aim)
        wanted = _next_levels(level, near_excess, far_excess) if count < _MOST_LEVELS else []
        finer = _first_fitting(refiner, wanted, most_bytes)
        if finer is None:
            break
        mesh = finer
        last_step = level.step
        last_fields = with_far
    if near is None:  # No edge could be halved, so the first order serves as the coarser level.
        solver = None
        first_order = FemSolver(head).at(quantities.points).forward(sources)
        near = quantities.left(with_far, first_order, SATURATION)
    errors = quantities.total(near, far)
    return Refinement(level, solver or mesh.solver(), fields, errors)


def _worst(errors: Floats, counts: Bools | np.bool_) -> float:
    return float(np.max(errors, where=counts & ~np.isnan(errors), initial=0))


def _next_levels(level: Level, near_excess: float | None, far_excess: float) -> list[Level]:
    """List the level that would remove both errors' excess over their aims, then lesser ones."""
    steps = [level.step]
    if near_excess is None or near_excess > 1:
        factor = min(max(near_excess or _FIRST_STEP, _LEAST_STEP), _GREATEST_STEP)
        steps = [factor * level.step, _LEAST_STEP * level.step, level.step]
    reaches = [level.reach]
    if far_excess > 1:
        further = DECAY * math.log(max(far_excess, _LEAST_STEP))
        reaches = [level.reach + further, level.reach + further / 2, level.reach]
    levels = dict.fromkeys(Level(step, reach) for step in steps for reach in reaches)
    return [other for other in levels if other != level]


def _first_fitting(
    refiner: Refiner, levels: Iterable[Level], most_bytes: float
) -> LevelMesh | None:
    for level in levels:
        if level.step == 1 or refiner.edge / level.step >= SHORTEST_EDGE:
            with suppress(TooManyElements):
                return refiner.mesh(level, most_bytes)
    return None


def _solved(
    solver: SecondOrderSolver, sources: Sequence[Source], points: Floats
) -> tuple[Floats, Floats]:
    """Return the fields, and the same as the residual of the first-order elements corrects them."""
    probe = solver.at(points).probe
    fields = np.empty((len(sources), len(points), 3), np.float32)
    with_far = np.empty_like(fields)
    for block in blocks(len(sources), LANES):
        v, a = solver.potentials(sources[block])
        fields[block] = probe.fields(v, a, len(sources[block]))
        if solver.far:
            v += _far_correction(solver, solver.far.edges, v, a)
        with_far[block] = probe.fields(v, a, len(sources[block]))
    return fields, with_far


def _far_correction(solver: SecondOrderSolver, edges: EdgeTable, v: Floats, a: Floats) -> Floats:
    far = solver.head.part(~solver.is_quadratic)
    on_rim = np.zeros(len(far.nodes), np.bool_)
    on_rim[solver.head.tets[solver.is_quadratic]] = True
    of_nodes = solver.numbering.of_nodes
    charges = lane_zeros(solver.numbering.size, width=v.shape[1])
    on_edges = EdgeCorrection(far, edges, edges.rows(far.tets), edges.between(on_rim))
    _, charges[of_nodes] = on_edges(v[of_nodes], a)
    return solver.system.solve(charges, slack=CORRECTION_TOLERANCE)
