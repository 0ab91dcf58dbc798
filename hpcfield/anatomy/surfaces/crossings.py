"""Where surfaces pass through or touch each other, or themselves."""

import numpy as np

from hpcfield.anatomy.surfaces.closed import Surface, balls_round
from hpcfield.anatomy.surfaces.proximity import meeting_balls
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

_SLACK = 1e-9  # barycentric, so that touching counts
_GRAZING = 1e-7  # the sine below which an edge is parallel to a triangle


def crossings(surfaces: list[Surface]) -> tuple[Ints, Floats]:
    """For every triangle that pierces another: the two surfaces, (n, 2), and its centre, (n, 3)."""
    starts = np.cumsum([0, *(len(surface.vertices) for surface in surfaces)])
    faces = np.concatenate([s.faces + start for s, start in zip(surfaces, starts, strict=False)])
    owners = np.repeat(np.arange(len(surfaces)), [len(surface.faces) for surface in surfaces])
    corners = np.concatenate([surface.corners for surface in surfaces])
    centres, radii = balls_round(corners)
    pairs = meeting_balls(centres, radii, centres, radii)
    pierced = np.full(len(faces), -1)
    in_parallel(_pierce, len(faces), 4096, pairs.indptr, pairs.indices, faces, corners, pierced)
    rows = np.flatnonzero(pierced >= 0)
    return np.column_stack([owners[rows], owners[pierced[rows]]]), centres[rows]


@kernel
def _pierce(
    start: int, stop: int, bounds: Ints, columns: Ints, faces: Ints, corners: Floats, pierced: Ints
) -> None:
    """Try each edge on the near triangles with which it shares no vertex."""
    for i in range(start, stop):
        for k in range(bounds[i], bounds[i + 1]):
            j = columns[k]
            for tail, head in ((0, 1), (1, 2), (2, 0)):
                shared = False
                for corner in range(3):
                    shared |= faces[j, corner] in (faces[i, tail], faces[i, head])
                if not shared and _meets(corners, i, tail, head, j):
                    pierced[i] = j


@kernel
def _meets(corners: Floats, i: int, tail: int, head: int, j: int) -> bool:
    """Solve tail + t d = a + u e + v f by Cramer's rule (Möller and Trumbore 1997)."""
    determinant = u = v = t = dd = nn = 0.0
    for x in range(3):
        y, z = (x + 1) % 3, (x + 2) % 3
        ex, ey = corners[j, 1, x] - corners[j, 0, x], corners[j, 1, y] - corners[j, 0, y]
        fx, fy = corners[j, 2, x] - corners[j, 0, x], corners[j, 2, y] - corners[j, 0, y]
        ez, fz = corners[j, 1, z] - corners[j, 0, z], corners[j, 2, z] - corners[j, 0, z]
        sx, sy = corners[i, tail, x] - corners[j, 0, x], corners[i, tail, y] - corners[j, 0, y]
        sz, dx = corners[i, tail, z] - corners[j, 0, z], corners[i, head, x] - corners[i, tail, x]
        dy = corners[i, head, y] - corners[i, tail, y]
        dz = corners[i, head, z] - corners[i, tail, z]
        normal, across = ey * fz - ez * fy, sy * dz - sz * dy
        determinant -= dx * normal
        u, v, t = u + fx * across, v - ex * across, t + sx * normal
        dd, nn = dd + dx * dx, nn + normal * normal
    if determinant**2 <= _GRAZING**2 * dd * nn:
        return False
    u, v, t = u / determinant, v / determinant, t / determinant
    return min(u, v, t, 1 - u - v, 1 - t) >= -_SLACK
