"""What earlier eliminations did to the rows and columns of one box.

Schur updates are never formed as a whole. They stay the products of their panels' factors, and
each box multiplies out the part that it needs, on the unknowns that are still active.

Redundant unknowns have no far field, so most rows of those factors are tiny. An entry is left out
if the norms of its two rows show that it is negligible, which is so for about two in three.
Most of the others are small enough to be rounded to 16 bits. The large ones are not: they cancel
in the smooth charges on the skull, and rounding them raises the residual severalfold.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.row_products import ROUNDING_ERROR, subtract_product
from hpcfield.solvers.fmm_lu.levels import Box
from hpcfield.solvers.fmm_lu.panel import Panel, matrices_of, unknowns_of

GONE, UNSEEN = -2, -1  # the slots of eliminated unknowns, and of active ones that a box ignores
_GROUP = 16  # of the box's unknowns that get an update or go without it together
_ROUNDING = 0.3  # of a negligible entry: the largest standard error of a rounded one

Visits = list[tuple[Panel, Ints]]  # eliminations, panel by panel


class State:
    """The unknowns that earlier panels left, and their scales.

    A skeleton unknown stands for those that were interpolated from it. Its scale is the norm of
    that interpolation, so that a tolerance means the same at every level.
    """

    def __init__(self, count: int, panels: Sequence[Panel]) -> None:
        self.slots = np.full(count, UNSEEN, np.int32)
        self.scales = np.ones(count)
        self._panels = [panel for panel in panels if len(panel)]
        for panel in self._panels:
            _replay(*panel.parts, self.slots, self.scales)
        self.active = np.flatnonzero(self.slots == UNSEEN).astype(np.int32)

    def visits(self, boxes: Sequence[Box]) -> Iterator[Visits]:
        """For each box, the eliminations that may reach into it."""
        if not self._panels or not boxes:
            yield from ([] for _ in boxes)
            return
        centres = np.array([b.centre for b in boxes])
        radii = np.array([b.radius for b in boxes])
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
    table: Ints, indices: Ints, firsts: Ints, norms: Floats, steps: Ints, scales: Floats,
    negligible: float, own: int, slots: Ints, zone: Ints, count: int,
) -> int:  # fmt: skip
    """Enlist all that these eliminations couple noticeably to the first `own` slots.

    Eliminations that do not reach those slots become -1.
    """
    for at, step in enumerate(steps):
        coupled = unknowns_of(table, indices, step)[1]
        lower = norms[firsts[step] :]
        upper = lower[len(coupled) :]
        most_lower = most_upper = 0.0
        for a, i in enumerate(coupled):
            if 0 <= slots[i] < own:
                most_lower = max(most_lower, lower[a] * scales[i])
                most_upper = max(most_upper, upper[a] * scales[i])
        if most_lower == 0 and most_upper == 0:
            steps[at] = -1
            continue
        for a, i in enumerate(coupled):
            if slots[i] != UNSEEN:
                continue
            if max(lower[a] * most_upper, upper[a] * most_lower) * scales[i] > negligible:
                slots[i], zone[count] = count, i
                count += 1
    return count


@kernel
def subtract_updates(
    table: Ints, indices: Ints, values: Floats, firsts: Ints, norms: Floats, steps: Ints,
    scales: Floats, negligible: float, slots: Ints, side: int, strip: Floats,
) -> None:  # fmt: skip
    """Update A[zone, own] on side 0, or A[own, zone]ᵀ on side 1. `scales` are the zone's.

    Side 1 leaves out A[own, own]ᵀ, which side 0 has.
    """
    for step in steps:
        if step < 0:
            continue
        coupled = unknowns_of(table, indices, step)[1]
        both = norms[firsts[step] : firsts[step] + 2 * len(coupled)].reshape(2, len(coupled))
        _, _, tall, narrow = matrices_of(table, values, step)
        if side:
            tall, narrow = narrow, tall
        places = np.empty(len(coupled), np.int32)
        for a, i in enumerate(coupled):
            places[a] = slots[i]
        count = strip.shape[1]
        own, columns, own_sizes = _rows_by_size(places, 0, count, both[1 - side], scales)
        active, rows, sizes = _rows_by_size(places, side * count, len(strip), both[side], scales)
        largest = own_sizes[::_GROUP]
        needed = _own_rows_above(negligible, sizes, largest)
        exact = _own_rows_above(_ROUNDING * negligible / ROUNDING_ERROR, sizes, largest)
        subtract_product(strip, rows, columns, tall, active, narrow, own, exact, needed)


@kernel
def _rows_by_size(
    places: Ints, first: int, stop: int, norms: Floats, scales: Floats
) -> tuple[Ints, Ints, Floats]:
    """Return a factor's rows whose slots lie in a range, those slots, and the rows' sizes.

    Large rows come first. A size is the largest scaled norm of that row and all after it.
    """
    rows = np.empty(len(places), np.uint32)
    count = 0
    for a in range(len(places)):
        rows[count] = a
        count += first <= places[a] < stop
    scaled = np.empty(count, np.float32)
    for a in range(count):
        scaled[a] = norms[rows[a]] * scales[places[rows[a]]]
    half_octaves = scaled.view(np.uint32) >> 22 & 511  # the exponents and one bit are order enough
    order = _falling_order(half_octaves, 512)
    ordered = np.empty(count, np.uint32)
    slots = np.empty(count, np.uint32)
    sizes = np.empty(count, np.float32)
    bound = np.float32(0)
    for a in range(count - 1, -1, -1):
        ordered[a] = rows[order[a]]
        slots[a] = places[ordered[a]]
        bound = max(bound, scaled[order[a]])
        sizes[a] = bound
    return ordered, slots, sizes


@kernel
def _own_rows_above(limit: float, sizes: Floats, largest: Floats) -> Ints:
    """Count for each size the own rows, in whole groups, with which its product exceeds a limit."""
    counts = np.empty(len(sizes), np.uint32)
    groups = len(largest)
    for a, size in enumerate(sizes):
        while groups and size * largest[groups - 1] <= limit:
            groups -= 1
        counts[a] = _GROUP * groups
    return counts


@kernel
def _falling_order(keys: Ints, limit: int) -> Ints:
    """Sort by counting, for keys in range(limit). Equal keys keep their order."""
    starts = np.zeros(limit, np.uint32)
    for key in keys:
        starts[key] += 1
    total = 0
    for key in range(limit - 1, -1, -1):
        count = starts[key]
        starts[key] = total
        total += count
    order = np.empty(len(keys), np.uint32)
    for a, key in enumerate(keys):
        order[starts[key]] = a
        starts[key] += 1
    return order
