"""One panel of the factor, from the panels before it."""

from collections.abc import Sequence

import numpy as np

from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.solvers.fmm_lu.levels import Box
from hpcfield.solvers.fmm_lu.matrix import Matrix
from hpcfield.solvers.fmm_lu.panel import Elimination, Panel
from hpcfield.solvers.fmm_lu.skeleton import Skeletoniser, precision
from hpcfield.solvers.fmm_lu.updates import State

_FEW = 4  # boxes; with fewer, the threads share each one's rows and columns instead


def factor_panel(matrix: Matrix, state: State, boxes: Sequence[Box], tolerance: float) -> Panel:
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
    return Panel.of([step for step in found if step], precision(tolerance))
