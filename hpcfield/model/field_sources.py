"""The fields of many pulses at some patches of the cortex: from solves, or from a basis."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Protocol

import numpy as np

from hpcfield.analysis.regional import Patch
from hpcfield.anatomy.tetrahedra import OUTSIDE
from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.bases.modes import combine, swept_fields
from hpcfield.bases.spanning import SampledSources, Span
from hpcfield.coils.coil import PlacedCoil
from hpcfield.model.basis_points import basis_samples, nearest_in_basis
from hpcfield.model.solving import BLOCK, Solving
from hpcfield.solvers.fem.recovery import Recovery
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.store import basis
from hpcfield.store.store import Store

Batch = tuple[Ints, Floats]  # the rows of some pulses, and their E, (pulse, point, 3)

SPAN_BYTES = 6e8  # for the solved fields of which others are combined
_AT_ONCE = 16  # pulses
_BYTES_PER_POINT = 12  # of a field in float32
_TOLERANCE = 3e-4  # of a combined pulse's dA/dt, relative to its norm
_MOST_COMPARED = 2048  # pulses among which those to solve are chosen


class FieldSource(Protocol):
    """Gives E at the points of some patches, one patch after the other."""

    def batches(
        self, pulses: Sequence[PlacedCoil], /, *, are_random_draws: bool = False
    ) -> Iterator[Batch]:
        """Yield the field of every pulse, a few at a time and in any order.

        If the pulses are random draws from one distribution, the first ones may stand for the rest.
        """
        ...


def split_by_patch(field: Floats, patches: Sequence[Patch]) -> list[Floats]:
    """Return each patch's part of values at all points."""
    return np.split(field, np.cumsum([len(patch.points) for patch in patches])[:-1])


class SolvedFields:
    """Solves the head. Many pulses that lie close together are combined from a few solves.

    Patches on the surface get the recovered field if the solver has first-order elements, and
    patches in the volume the solver's own. Both come from the same solves.
    """

    def __init__(self, solving: Solving, patches: Sequence[Patch]) -> None:
        points = np.vstack([patch.points for patch in patches])
        on_surface = np.concatenate([np.full(len(p.points), p.on_surface) for p in patches])
        self._scalp = solving.anatomy.scalp
        self._count = len(points)
        self._recovered = np.empty(0, int)
        self._recovery = None
        centroids = np.empty((0, 3))
        solver = solving.solver()
        if type(solver) is FemSolver and not solver.recovery and on_surface.any():
            head = solver.head
            holders = head.field_elements(points[on_surface])
            inside = holders != OUTSIDE
            self._recovered = np.flatnonzero(on_surface)[inside]
            self._recovery = Recovery.of(head, points[self._recovered], holders[inside])
            centroids = head.nodes[head.tets[self._recovery.tets]].mean(axis=1)
        self._response = solver.at(np.vstack([points, centroids]))

    def batches(
        self, pulses: Sequence[PlacedCoil], *, are_random_draws: bool = False
    ) -> Iterator[Batch]:
        """Yield the field of every pulse, as `FieldSource.batches` says."""
        if are_random_draws and len(pulses) > _MOST_COMPARED:
            yield from self._from_first_pulses(pulses)
            return
        for group in blocks(len(pulses), _MOST_COMPARED):
            for rows, fields in self._from_all_pulses(pulses[group]):
                yield group.start + rows, fields

    def _from_first_pulses(self, pulses: Sequence[PlacedCoil]) -> Iterator[Batch]:
        """Choose the pulses to solve among the first ones, and combine all from those."""
        sampled = SampledSources(pulses[:_MOST_COMPARED], self._scalp)
        span = sampled.span(np.arange(_MOST_COMPARED), _TOLERANCE)
        solved = self._solved([pulses[row] for row in span.chosen])
        for part in blocks(len(pulses), 8 * _AT_ONCE):
            yield np.arange(len(pulses))[part], combine(span.weights(pulses[part]), solved)

    def _from_all_pulses(self, pulses: Sequence[PlacedCoil]) -> Iterator[Batch]:
        """Choose the pulses to solve among all, so that each of the others meets the tolerance."""
        if len(pulses) <= BLOCK:
            yield np.arange(len(pulses)), self._solved(pulses)
            return
        sampled = SampledSources(pulses, self._scalp)
        origins = np.array([pulse.matrix[:3, 3] for pulse in pulses])
        for rows, span in self._spans(sampled, np.arange(len(pulses)), origins):
            solved = self._solved([pulses[row] for row in span.chosen])
            weights = sampled.weights(span, rows)
            for part in blocks(len(rows), _AT_ONCE):
                yield rows[part], combine(weights[part], solved)
            del solved

    def _spans(
        self, sampled: SampledSources, rows: Ints, origins: Floats
    ) -> Iterator[tuple[Ints, Span]]:
        """Halve a group of pulses until the fields that span each part fit the memory."""
        most = max(BLOCK, int(SPAN_BYTES / (_BYTES_PER_POINT * self._count)))
        span = sampled.span(rows, _TOLERANCE)
        if len(span.chosen) <= most:
            yield rows, span
            return
        widest = np.ptp(origins[rows], axis=0).argmax()
        for half in np.array_split(rows[origins[rows, widest].argsort(kind="stable")], 2):
            yield from self._spans(sampled, half, origins)

    def _solved(self, pulses: Sequence[PlacedCoil]) -> Floats:
        fields = np.empty((len(pulses), self._count, 3), np.float32)
        for part in blocks(len(pulses), _AT_ONCE):
            for field, found in zip(
                fields[part], self._response.forward(pulses[part]), strict=True
            ):
                field[:] = found[: self._count]
                if self._recovery:
                    field[self._recovered] = self._recovery(found[self._count :])
        return fields


class BasisFields:
    """Takes each point's field from the nearest point of a basis; NaN if none is near."""

    def __init__(self, store: Store, patches: Sequence[Patch]) -> None:
        points = np.vstack([patch.points for patch in patches])
        nearest, is_reached = nearest_in_basis(basis_samples(store), points)
        rows, self._places = np.unique(nearest, return_inverse=True)
        self._unreached = ~is_reached
        self._currents = basis.read_currents(store)
        self._modes = basis.read_modes(store, rows)

    def batches(
        self, pulses: Sequence[PlacedCoil], *, are_random_draws: bool = False
    ) -> Iterator[Batch]:
        """Yield the field of every pulse, a few at a time. Random draws cost as much as others."""
        for coil, same in groupby(range(len(pulses)), lambda row: pulses[row].coil):
            rows = np.array(list(same))
            for part in blocks(len(rows), _AT_ONCE):
                matrices = np.array([pulses[row].matrix for row in rows[part]])
                didt = np.array([pulses[row].didt for row in rows[part]])
                fields = swept_fields(self._currents, self._modes, coil, matrices, didt)
                fields = fields.take(self._places, axis=1)
                fields[:, self._unreached] = np.nan
                yield rows[part], fields
