"""Octrees over sources and targets, and which pairs of their boxes interact in which way.

Only boxes of one level interact. Two that touch are summed directly or both split, and two that do
not are summed directly or translated, whichever takes fewer operations. So the trees grow deep only
where both hold many points, and the plan of the transposed sum is the same with sides exchanged.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.kernels.fmm.expansions import OCTANTS
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.ordering import MORTON_BITS, morton_codes
from hpcfield.kernels.threads import in_parallel

_TOUCHING, _FAR, _NEAR = range(3)
_GAIN = 0.7  # splitting must save this much, for small boxes are summed less efficiently
_ALWAYS = 64  # translations' worth of work above which a pair is split without looking ahead
_PIECE = 8192


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points along a Z-shaped curve."""

    points: Floats  # (n, 3), in the unit cube
    codes: Ints  # (n,), ascending
    order: Ints  # (n,), the caller's row of each


class Boxes(NamedTuple):
    """The boxes of one level of one tree."""

    spans: Ints  # (n, 2): the range of each box's points
    cells: Ints  # (n, 3)
    parents: Ints  # (n,)
    children: Ints  # (n, 8), -1 where there is none


@dataclass(frozen=True, eq=False)
class Level:
    """Boxes of one size. The patterns have a row per target box and a column per source box."""

    targets: Boxes
    sources: Boxes
    far: csr_array
    near: csr_array

    def transposed(self) -> "Level":
        """Return the level with its sources and targets exchanged."""
        return Level(self.sources, self.targets, self.far.T.tocsr(), self.near.T.tocsr())


def sorted_cloud(points: Floats) -> Cloud:
    """Sort points of the unit cube, (n, 3), so that those of each box follow each other."""
    codes = morton_codes((points * (1 << MORTON_BITS)).astype(np.int32))
    order = np.argsort(codes)
    return Cloud(points.take(order, axis=0), codes[order], order)


def plan(targets: Cloud, sources: Cloud, costs: Floats) -> list[Level]:
    """The levels from the root down. `costs`, by offset, are translations in pairs of points."""
    clouds = targets, sources
    boxes = [_boxes(np.array([[0, len(c.codes)]]), np.zeros((1, 3), int), [0]) for c in clouds]
    pairs = np.zeros((2, 1), np.int32)
    kinds = np.array([_TOUCHING], np.int8)
    levels: list[Level] = []
    while True:
        touching = np.flatnonzero(kinds == _TOUCHING)
        split = np.zeros(len(touching), np.bool_)
        candidates = pairs.take(touching, axis=1)
        if len(levels) < MORTON_BITS:
            cuts = [_cuts(c, b, len(levels)) for c, b in zip(clouds, boxes, strict=True)]
            in_parallel(
                _choose, len(split), _PIECE, candidates, boxes[0].cells, boxes[1].cells, *cuts,
                costs, split,
            )  # fmt: skip
        kinds[touching[~split]] = _NEAR
        shape = len(boxes[0].cells), len(boxes[1].cells)
        far, near = (_pattern(pairs, kinds == kind, shape) for kind in (_FAR, _NEAR))
        levels.append(Level(boxes[0], boxes[1], far, near))
        if not split.any():
            return levels
        parents = np.ascontiguousarray(candidates[:, split])
        children = [box.children for box in boxes]
        boxes = [_divide(*side) for side in zip(boxes, cuts, parents, strict=True)]
        counts = [(table >= 0).sum(axis=1) for table in children]
        ends = np.cumsum(np.append(0, counts[0][parents[0]] * counts[1][parents[1]]))
        pairs = np.empty((2, ends[-1]), np.int32)
        kinds = np.empty(ends[-1], np.int8)
        in_parallel(
            _pair_children, len(ends) - 1, _PIECE, parents, ends, *children, *boxes, costs, pairs,
            kinds,
        )  # fmt: skip


def _boxes(spans: Ints, cells: Ints, parents: Ints | list[int]) -> Boxes:
    return Boxes(spans, cells, np.ascontiguousarray(parents), np.full((len(spans), 8), -1))


def _cuts(cloud: Cloud, boxes: Boxes, level: int) -> Ints:
    """Where each box's points pass from one octant to the next, (n, 9)."""
    shift = 3 * (MORTON_BITS - level - 1)
    prefixes = cloud.codes[boxes.spans[:, :1]] >> shift + 3 << 3
    return np.searchsorted(cloud.codes, prefixes + np.arange(9) << shift)


def _divide(boxes: Boxes, cuts: Ints, chosen: Ints) -> Boxes:
    """The children of the chosen boxes, which are also entered in their parents' table."""
    divided = np.bincount(chosen, minlength=len(cuts)) > 0
    parents, octants = np.nonzero(divided[:, None] & (np.diff(cuts) > 0))
    boxes.children[parents, octants] = np.arange(len(parents))
    spans = np.column_stack([cuts[parents, octants], cuts[parents, octants + 1]])
    return _boxes(spans, 2 * boxes.cells[parents] + OCTANTS[octants], parents)


def _pattern(pairs: Ints, chosen: Bools, shape: tuple[int, int]) -> csr_array:
    rows = pairs[0][chosen]
    columns = pairs[1][chosen]
    return csr_array((np.ones(len(rows), np.bool_), (rows, columns)), shape)


@kernel
def offset_index(x: int, y: int, z: int) -> int:
    """The row of (x, y, z) in OFFSETS."""
    return 49 * x + 7 * y + z + 171


@kernel
def _choose(
    start: int, stop: int, pairs: Ints, target_cells: Ints, source_cells: Ints, target_cuts: Ints,
    source_cuts: Ints, costs: Floats, split: Bools,
) -> None:  # fmt: skip
    """Split the touching pairs whose children take less work. Touching offsets cost infinity."""
    cheapest = costs.min()
    typical = costs[offset_index(2, 2, 0)]
    for p in range(start, stop):
        t, s = pairs[0, p], pairs[1, p]
        direct = (target_cuts[t, 8] - target_cuts[t, 0]) * (source_cuts[s, 8] - source_cuts[s, 0])
        if direct < cheapest or direct > _ALWAYS * typical:
            split[p] = direct >= cheapest
            continue
        x = 2 * (target_cells[t, 0] - source_cells[s, 0])
        y = 2 * (target_cells[t, 1] - source_cells[s, 1])
        z = 2 * (target_cells[t, 2] - source_cells[s, 2])
        divided = 0.0
        for a in range(8):
            here = offset_index(x + (a >> 2), y + (a >> 1 & 1), z + (a & 1))
            for b in range(8):
                work = target_cuts[t, a + 1] - target_cuts[t, a]
                work *= source_cuts[s, b + 1] - source_cuts[s, b]
                divided += min(work, costs[here - 49 * (b >> 2) - 7 * (b >> 1 & 1) - (b & 1)])
        split[p] = divided < _GAIN * direct


@kernel
def _pair_children(
    start: int, stop: int, parents: Ints, ends: Ints, target_children: Ints, source_children: Ints,
    targets: Boxes, sources: Boxes, costs: Floats, pairs: Ints, kinds: Ints,
) -> None:  # fmt: skip
    here, there, target_spans, source_spans = targets.cells, sources.cells, targets[0], sources[0]
    for p in range(start, stop):
        at = ends[p]
        for a in range(8):
            for b in range(8):
                t, s = target_children[parents[0, p], a], source_children[parents[1, p], b]
                if t < 0 or s < 0:
                    continue
                x, y = here[t, 0] - there[s, 0], here[t, 1] - there[s, 1]
                cost = costs[offset_index(x, y, here[t, 2] - there[s, 2])]
                work = target_spans[t, 1] - target_spans[t, 0]
                work *= source_spans[s, 1] - source_spans[s, 0]
                pairs[0, at], pairs[1, at] = t, s
                kinds[at] = _TOUCHING if cost == np.inf else _FAR if cost < work else _NEAR
                at += 1
