"""What the estimate of the error and a refinement cost, foreseen without reading the head.

The constants are fitted to real heads of 0.9 to 5 million tetrahedra.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.kernels.simd import LANES
from hpcfield.model.method import Method
from hpcfield.model.solving import refinement_bytes
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.regions import RegionTable
from hpcfield.solvers.fem.adaptive import DECAY
from hpcfield.solvers.fem.levels import level_bytes

CELL = 4 * MM  # the cubes by whose number points' extent is measured
_ELEMENTS_PER_NODE = 6.1
_ESTIMATE_SECONDS = 5e-6  # for each node, besides the solves

_FIRST_ORDER_SECONDS = (1.5e-6, 1.5e-6)  # for each element: to prepare, and for sixteen sources
_SECOND_ORDER_SECONDS = (1e-5, 8e-6)
_FAR_ACCURACY = 0.03  # which needs no more reach than the first level's
_WHOLE_REACH = 115 * MM  # at which all elements are of second order
_ELEMENTS_BY_REACH = 1.7  # the exponent of their growth up to there
_EDGE_BY_ACCURACY = 0.043  # m, for the field at points
_EDGE_BY_ROOT_OF_ACCURACY = 0.014  # m, for a mean
_ELEMENTS_PER_CUBED_EDGE = 20  # in a cube of that edge, with those that grade the mesh round it
_LEVELS = 3
_MASK_RADIUS_MM = 20  # of a sphere that costs as much to refine as a usual mask
_MEMORY_MARGIN = 1.3


@dataclass(frozen=True)
class RefinementCost:
    """The peak memory in bytes, and the seconds of one core."""

    memory: float
    seconds: float


def estimate_seconds(method: Method, options: AccuracyOptions, nodes: int) -> float:
    """Estimate the time of the default estimate for up to sixteen poses."""
    if not (options.estimate_error and method.estimates_error) or options.accuracy:
        return 0
    return method.seconds_to_solve(nodes, LANES) + _ESTIMATE_SECONDS * nodes


def occupied_cells(points: Floats) -> int:
    """Count the cubes of a grid that hold a point."""
    return len(np.unique(np.floor(points / CELL), axis=0))


def cells_of(region: RegionTable) -> float:
    """Estimate that count for a region."""
    radius = MM * (_MASK_RADIUS_MM if region.masks else region.radius_mm)
    return 4 / 3 * np.pi * (radius / CELL) ** 3


def refinement_cost(
    method: Method,
    options: AccuracyOptions,
    nodes: int,
    cells: float,
    sources: int,
    *,
    of_means: bool,
) -> RefinementCost:
    """Foresee a refinement round points that occupy so many cells."""
    assert options.accuracy
    assert method.first_reach
    edge = _EDGE_BY_ACCURACY * options.accuracy
    if of_means:
        edge = _EDGE_BY_ROOT_OF_ACCURACY * math.sqrt(options.accuracy)
    added = _ELEMENTS_PER_CUBED_EDGE * cells * (CELL / edge) ** 3
    reach = method.first_reach + DECAY * math.log(max(_FAR_ACCURACY / options.accuracy, 1))
    elements = _ELEMENTS_PER_NODE * nodes
    first_order = elements * (1 - min(reach / _WHOLE_REACH, 1) ** _ELEMENTS_BY_REACH)
    second_order = elements - first_order + added
    allowed = refinement_bytes(options)
    spare = max(allowed - level_bytes(first_order, 0), 0)
    second_order = min(second_order, spare / level_bytes(0, 1))

    def seconds_for(rates: tuple[float, float]) -> float:
        return rates[0] + rates[1] * math.ceil(sources / LANES)

    # The earlier levels together have about half as many elements of second order as the last.
    seconds = _LEVELS * first_order * seconds_for(_FIRST_ORDER_SECONDS)
    seconds += 1.5 * second_order * seconds_for(_SECOND_ORDER_SECONDS)
    memory = min(_MEMORY_MARGIN * level_bytes(first_order, second_order), allowed)
    return RefinementCost(max(memory, method.memory_bytes(nodes)), seconds)
