"""The potential, the field and the current density at points, from potentials at the nodes."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import OUTSIDE, barycentric
from hpcfield.arrays import Floats
from hpcfield.solvers.fem.injection import current_density, element_fields
from hpcfield.solvers.fem.recovery import Recovery


@dataclass(frozen=True, eq=False)
class Probed:
    """Values by source and point, in SI units. They are NaN outside the head."""

    potential: Floats
    field: Floats
    current_density: Floats


class Probe:
    """Fixed points in a head."""

    def __init__(self, head: Head, points: Floats, *, recovery: bool) -> None:
        holders = head.field_elements(points)
        self._head = head
        self._count = len(points)
        self._inside = np.flatnonzero(holders != OUTSIDE)
        self._holders = holders[self._inside]
        inner_points = points[self._inside]
        self._shares = barycentric(head.nodes, head.tets[self._holders], inner_points)
        self._recovery = Recovery.of(head, inner_points, self._holders) if recovery else None

    def __call__(self, potentials: Floats) -> Probed:
        """Evaluate potentials, (source, node)."""
        head = self._head
        if self._recovery:
            elements = element_fields(head, potentials, self._recovery.tets)
            field = np.array([self._recovery(source) for source in elements])
        else:
            field = element_fields(head, potentials, self._holders)
        corners = potentials[:, head.tets[self._holders]]
        return Probed(
            self._at_all_points(np.einsum("kpc,pc->kp", corners, self._shares)),
            self._at_all_points(field),
            self._at_all_points(current_density(head, field, self._holders)),
        )

    def _at_all_points(self, inside: Floats) -> Floats:
        values = np.full((len(inside), self._count, *inside.shape[2:]), np.nan, np.float32)
        values[:, self._inside] = inside
        return values
