"""The panels of the factor, each from the panels before it."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.bem.blocks import block_zeros, column_norms
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.solvers.fmm_lu import levels
from hpcfield.solvers.fmm_lu.levels import Box
from hpcfield.solvers.fmm_lu.matrix import Matrix
from hpcfield.solvers.fmm_lu.panel import Elimination, Panel
from hpcfield.solvers.fmm_lu.skeleton import Skeletoniser, precision
from hpcfield.solvers.fmm_lu.substitution import substitute
from hpcfield.solvers.fmm_lu.updates import State

_FEW = 4  # boxes; with fewer, the threads share each one's rows and columns instead


def factor_in_memory(matrix: Matrix, tolerance: float) -> list[Panel]:
    """Compute all panels in turn, and keep them."""
    count = len(matrix.centres)
    panels: list[Panel] = []
    schedule = levels.schedule(count, levels.count_levels(matrix.centres))
    for depth, places in groupby(schedule, lambda place: place.depth):
        level = levels.at(matrix.centres, depth)
        for place in places:
            state = State(count, panels[: place.earlier])
            steps = eliminations(matrix, state, level.boxes(state.active, place), tolerance)
            panels.append(Panel.of(steps, precision(tolerance)))
    return panels


def eliminations(
    matrix: Matrix, state: State, boxes: Sequence[Box], tolerance: float
) -> list[Elimination]:
    """Eliminate the redundant unknowns of boxes that do not depend on each other."""
    skeletoniser = Skeletoniser(matrix, state, tolerance)
    visits = list(state.visits(boxes))
    found: list[Elimination | None] = [None] * len(boxes)
    largest_first = np.argsort([-len(box.own) for box in boxes], kind="stable")

    def eliminate(start: int, stop: int) -> None:
        slots = state.slots.copy()
        for index in largest_first[start:stop]:
            found[index] = skeletoniser.eliminate(boxes[index], visits[index], slots)

    with single_threaded_blas():
        if len(boxes) < _FEW:
            eliminate(0, len(boxes))
        else:
            in_parallel(eliminate, len(boxes), 1 + len(boxes) // 32)
    return [step for step in found if step]


def trial_residual(solver: BemSolver, panels: Sequence[Panel]) -> float:
    """Solve for a uniform dB/dt along each axis, and return the residual by the FMM's matrix."""
    arms = solver.facets.centres - solver.facets.centres.mean(axis=0)
    loads, solutions = block_zeros(2, len(arms), 3)
    loads[:, :3] = np.cross(arms, solver.loads)
    solutions[:, :3] = substitute(panels, loads[:, :3])
    residuals = column_norms(solver.operator.apply(solutions) - loads)
    return float(np.hypot.reduce(residuals) / np.hypot.reduce(column_norms(loads)))
