"""What earlier eliminations did to the rows and columns of one box.

Schur updates are never formed as a whole. They stay the products of their panels' factors, and
each box multiplies out the part that it needs, on the unknowns that are still active.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.solvers.fmm_lu.levels import Box
from hpcfield.solvers.fmm_lu.panel import Panel, matrices_of, unknowns_of

GONE, UNSEEN = -2, -1  # the slots of eliminated unknowns, and of active ones that a box ignores

Visits = list[tuple[Panel, Ints]]  # eliminations, panel by panel


class State:
    """The unknowns that earlier panels left, and their scales.

    A skeleton unknown stands for those that were interpolated from it. Its scale is the norm of
    that interpolation, so that a tolerance means the same at every level.
    """

    def __init__(self, count: int, panels: Sequence[Panel]) -> None:
        self.slots, self.scales = np.full(count, UNSEEN, np.int32), np.ones(count)
        self._panels = [panel for panel in panels if len(panel)]
        for panel in self._panels:
            _replay(*panel.parts, self.slots, self.scales)
        self.active = np.flatnonzero(self.slots == UNSEEN).astype(np.int32)

    def visits(self, boxes: Sequence[Box]) -> Iterator[Visits]:
        """For each box, the eliminations that may reach into it."""
        if not self._panels or not boxes:
            yield from ([] for _ in boxes)
            return
        centres, radii = np.array([b.centre for b in boxes]), np.array([b.radius for b in boxes])
        balls = np.concatenate([panel.balls for panel in self._panels], dtype=np.float64)
        firsts = np.cumsum([0, *map(len, self._panels)])
        pairs = meeting_balls(centres, radii, balls[:, :3], 1.001 * balls[:, 3])
        for steps in np.split(pairs.indices, pairs.indptr[1:-1]):
            steps = np.sort(steps)
            cuts = np.searchsorted(steps, firsts)
            yield [
                (self._panels[p], steps[cuts[p] : cuts[p + 1]] - firsts[p])
                for p in np.flatnonzero(np.diff(cuts))
            ]


@kernel
def _replay(table: Ints, indices: Ints, values: Floats, slots: Ints, scales: Floats) -> None:
    for step in range(len(table)):
        redundant, coupled = unknowns_of(table, indices, step)
        for i in redundant:
            slots[i] = GONE
        for a in range(table[step, 0]):
            scales[coupled[a]] = values[table[step, 4] + a]


@kernel
def enlist(unknowns: Ints, slots: Ints, zone: Ints, count: int) -> int:
    """Append the active unknowns that have no slot yet to zone[:count]; return the new count."""
    for i in unknowns:
        if slots[i] == UNSEEN:
            slots[i], zone[count] = count, i
            count += 1
    return count


@kernel
def enlist_coupled(
    table: Ints, indices: Ints, steps: Ints, own: int, slots: Ints, zone: Ints, count: int
) -> int:
    """Enlist all that these eliminations couple to the first `own` slots. The others become -1."""
    for at, step in enumerate(steps):
        coupled, steps[at] = unknowns_of(table, indices, step)[1], -1
        for i in coupled:
            if 0 <= slots[i] < own:
                count, steps[at] = enlist(coupled, slots, zone, count), step
                break
    return count


@kernel
def subtract_updates(
    table: Ints, indices: Ints, values: Floats, steps: Ints, slots: Ints, side: int, strip: Floats
) -> None:
    """From A[own, zone] on side 0, or from A[zone, own]ᵀ on side 1."""
    for step in steps:
        if step < 0:
            continue
        coupled = unknowns_of(table, indices, step)[1]
        _, _, left, right = matrices_of(table, values, step)
        if side:
            left, right = right, left
        active, places = np.empty(len(coupled), np.uint32), np.empty(len(coupled), np.uint32)
        own, n_active, n_own = np.empty(len(coupled), np.uint32), 0, 0
        for a in range(len(coupled)):
            slot = slots[coupled[a]]
            active[n_active], places[n_active], own[n_own] = a, slot, a
            n_active += slot >= 0
            n_own += 0 <= slot < len(strip)
        block = _rows(left, own[:n_own]) @ _rows(right, active[:n_active]).T
        for a in range(n_own):
            row, update = strip[slots[coupled[own[a]]]], block[a]
            for b in range(n_active):
                row[places[b]] -= update[b]


@kernel
def _rows(matrix: Floats, rows: Ints) -> Floats:
    taken = np.empty((len(rows), matrix.shape[1]), matrix.dtype)
    for a in range(len(rows)):
        source, target = matrix[rows[a]], taken[a]
        for b in range(matrix.shape[1]):
            target[b] = source[b]
    return taken
