"""The batched FMM, in float32."""

import numpy as np

from hpcfield.arrays import Floats, blocks
from hpcfield.errors import InputError
from hpcfield.kernels.fmm import far, near
from hpcfield.kernels.fmm.expansions import Expansions, expansions_for
from hpcfield.kernels.fmm.product import ROWS
from hpcfield.kernels.fmm.sides import DERIVATIVE, GRADIENT, VALUE, Side, rows_per_point
from hpcfield.kernels.fmm.tree import Level, plan, sorted_cloud
from hpcfield.kernels.simd import LANES, lane_zeros
from hpcfield.kernels.threads import in_parallel

TOLERANCES = (1e-5, 1e-1)  # float32 sets the lower end
_MOST_COLUMNS = 96  # in one pass; more would fall out of the caches
_OVERHEAD = 40  # of a translation, in multiplications
_PAIR = 1.3  # multiplications that a direct pair is worth, as its kernel must be made too
# Expansions are worst on a box's faces. These margins keep a flat cloud, such as a coil, a third of
# a box away from them on every level.
_MARGINS = 1 / (3 * 2.0 ** np.arange(6))
_NO_DIRECTIONS = np.zeros((0, 3), np.float32)


class Fmm:
    """`Sums` from sources, (n, 3), to targets, (m, 3), to a relative 2-norm error.

    Densities are handled LANES at a time, and 32 or more make the best use of the processor.
    """

    def __init__(self, sources: Floats, targets: Floats, tolerance: float = 1e-3) -> None:
        if not TOLERANCES[0] <= tolerance <= TOLERANCES[1]:
            raise InputError(
                f"the FMM tolerance is {tolerance:g}. Give one from {TOLERANCES[0]:g} to "
                f"{TOLERANCES[1]:g}, or take the fmm3dpy back end for more digits."
            )
        self._tolerance = tolerance
        # Column by column, which NumPy reduces ten times faster than along an axis.
        ends = np.array(
            [[(x.min(), x.max()) for x in side.T] for side in (sources, targets) if len(side)]
            or np.zeros((1, 3, 2)),
            np.float64,
        )
        if not np.isfinite(ends).all():
            raise InputError("a point has a coordinate that is not a number. Remove it.")
        low = ends.min(axis=(0, 2))
        high = ends.max(axis=(0, 2))
        self._width = float((high - low).max()) / (1 - 2 * _MARGINS[-1]) or 1.0
        room = 1 - (high - low) / self._width
        low -= self._width * _MARGINS[np.argmax(_MARGINS[:, None] < 0.75 * room, axis=0)]
        self._sources = sorted_cloud((sources - low) / self._width)
        same = targets is sources
        self._targets = self._sources if same else sorted_cloud((targets - low) / self._width)
        self._plans: dict[tuple[int, bool], list[Level]] = {}

    def potentials(self, charges: Floats) -> Floats:
        return self._sum(charges, VALUE, transposed=False)

    def gradients(self, charges: Floats) -> Floats:
        sums = self._sum(charges, GRADIENT, transposed=False)
        return sums.reshape(len(sums) // 3, 3, charges.shape[1])

    def derivatives(self, charges: Floats, directions: Floats) -> Floats:
        return self._sum(charges, DERIVATIVE, directions, transposed=False)

    def potentials_transposed(self, weights: Floats) -> Floats:
        return self._sum(weights, VALUE, transposed=True)

    def gradients_transposed(self, weights: Floats) -> Floats:
        rows = weights.reshape(3 * len(weights), weights.shape[2])
        return self._sum(rows, GRADIENT, transposed=True)

    def derivatives_transposed(self, weights: Floats, directions: Floats) -> Floats:
        return self._sum(weights, DERIVATIVE, directions, transposed=True)

    def _expansions(self, kind: int) -> Expansions:
        """Derivatives lose accuracy, which shows where no near source outweighs the far field."""
        apart = kind != VALUE and self._targets is not self._sources
        return expansions_for(self._tolerance / (5 if apart else 1))

    def _plan(self, kind: int, transposed: bool) -> list[Level]:
        if (kind, transposed) not in self._plans:
            if transposed:
                levels = [level.transposed() for level in self._plan(kind, False)]
            else:
                sizes = ROWS * self._expansions(kind).widths.sum(axis=1)
                pairs = (sizes + _OVERHEAD) / (_PAIR * rows_per_point(kind))
                costs = np.where(sizes > 0, pairs, np.inf)
                levels = plan(self._targets, self._sources, costs)
            self._plans[kind, transposed] = levels
        return self._plans[kind, transposed]

    def _sum(
        self, given: Floats, kind: int, directions: Floats = _NO_DIRECTIONS, *, transposed: bool
    ) -> Floats:
        source_rows = len(self._sources.order)
        target_rows = rows_per_point(kind) * len(self._targets.order)
        ends = [(VALUE, self._sources, source_rows), (kind, self._targets, target_rows)]
        if transposed:
            ends.reverse()
        from_kind, origin, inputs = ends[0]
        to_kind, goal, outputs = ends[1]
        if len(given) != inputs or (kind == DERIVATIVE and directions.shape != (target_rows, 3)):
            raise ValueError("the densities or directions do not have one row for each point")
        if not (given.size and outputs):
            return np.zeros((outputs, given.shape[1]), np.float32)
        directions = np.ascontiguousarray(directions, np.float32)
        unit = self._width ** -(1 if kind == VALUE else 2)
        results = []
        for columns in blocks(given.shape[1], _MOST_COLUMNS):
            count = columns.stop - columns.start
            strengths = np.ascontiguousarray(given[:, columns], np.float32)
            if count % LANES:
                strengths = np.pad(strengths, ((0, 0), (0, -count % LANES)))
            sums = lane_zeros(outputs, strengths.shape[1] // LANES).reshape(outputs, -1)
            sources = Side(from_kind, origin.points, origin.order, directions, strengths)
            targets = Side(to_kind, goal.points, goal.order, directions, sums)
            levels = self._plan(kind, transposed)
            _add_far(self._expansions(kind), levels, sources, targets, unit)
            _add_near(levels, sources, targets, unit)
            results.append(sums[:, :count])
        return np.hstack(results) if len(results) > 1 else np.ascontiguousarray(results[0])


def _add_far(
    expansions: Expansions, levels: list[Level], sources: Side, targets: Side, unit: float
) -> None:
    shape = sources.numbers.shape[1] // LANES, len(expansions.combine)
    busy = [depth for depth, level in enumerate(levels) if level.far.nnz]
    depths = range(min(busy, default=len(levels)), len(levels))
    moments = [lane_zeros(0, *shape)]
    for depth in reversed(depths):
        boxes = levels[depth].sources
        count = len(boxes.cells)
        moments.append(lane_zeros(count, *shape))
        in_parallel(
            far.form_moments, count, _piece(count), 2.0 ** (depth + 1), expansions, boxes,
            sources, *moments[-2:],
        )  # fmt: skip
    local = moments[0]
    for depth in depths:
        level = levels[depth]
        count = len(level.targets.cells)
        above = local
        local = lane_zeros(count, *shape)
        in_parallel(
            far.form_locals, count, _piece(count), expansions, level.far.indptr,
            level.far.indices, level.targets, level.sources, moments.pop(), above, local,
        )  # fmt: skip
        in_parallel(
            far.add_far, count, _piece(count), 2.0 ** (depth + 1), unit, expansions,
            level.targets, local, targets,
        )  # fmt: skip


def _add_near(levels: list[Level], sources: Side, targets: Side, unit: float) -> None:
    panels = sources.numbers.shape[1] // LANES

    def add(start: int, stop: int, depth: int, level: Level) -> None:
        near.add_near(
            start, stop, 2.0 ** (depth + 1), unit, level.near.indptr, level.near.indices,
            level.targets, level.sources, targets, sources, lane_zeros(panels, near.SOURCE_ROWS),
            lane_zeros(panels, near.TARGET_ROWS),
        )  # fmt: skip

    for depth, level in enumerate(levels):
        if level.near.nnz:
            count = len(level.targets.cells)
            in_parallel(add, count, _piece(count), depth, level)


def _piece(boxes: int) -> int:
    """Boxes per task. Each box is summed by one thread, so results do not depend on it."""
    return min(1 + boxes // 64, 256)
