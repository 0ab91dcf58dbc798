"""Shifts along the scalp from any position of a map, in the map's own coordinates."""

import threading

import numpy as np
from scipy.spatial import KDTree

from hpcfield.arrays import MM, Floats, Ints

_ANCHOR_SPACING = 6 * MM


class Geodesics:
    """Turns shifts along the scalp into shifts in a chart.

    The chart is true to lengths only along rays from its centre. The vector heat method (Sharp,
    Soliman and Crane 2019) gives geodesic coordinates round other points. It is run at anchors,
    and a quadratic fitted there takes geodesic shifts to shifts in the chart.
    """

    def __init__(self, cells: Ints, step: float, sites: Floats, reach: float) -> None:
        from potpourri3d import MeshVectorHeatSolver  # most runs have no use for it

        used, faces = np.unique(_grid_faces(cells), return_inverse=True)
        self._solver = MeshVectorHeatSolver(sites[used], faces.reshape(-1, 3))
        self._offsets = step * cells[used]
        self._tree = KDTree(self._offsets)
        self._support = max(reach, 3 * step)
        self._fits: dict[int, Floats] = {}
        self._lock = threading.Lock()

    def moved(self, offset: Floats, shifts: Floats) -> Floats:
        """Return the offsets, (n, 2), that geodesic shifts, (n, 2), lead to from one offset."""
        anchor = int(self._tree.query(np.fix(offset / _ANCHOR_SPACING) * _ANCHOR_SPACING)[1])
        with self._lock:
            if anchor not in self._fits:
                self._fits[anchor] = self._fit(anchor)
        return offset + _terms(shifts) @ self._fits[anchor]

    def _fit(self, anchor: int) -> Floats:
        near = self._tree.query_ball_point(self._offsets[anchor], self._support)
        chart = self._offsets[near] - self._offsets[anchor]
        geodesic = self._solver.compute_log_map(anchor)[near]
        # The solver's axes are arbitrary. Align them, so that all anchors read a shift alike.
        left, _, right = np.linalg.svd(geodesic.T @ chart)
        return np.linalg.lstsq(_terms(geodesic @ left @ right), chart)[0]


def _terms(shifts: Floats) -> Floats:
    u, v = shifts.T
    return np.column_stack([u, v, 100 * u * u, 100 * u * v, 100 * v * v])


def _grid_faces(cells: Ints) -> Ints:
    """Return two triangles for every square whose four corners are among the cells."""
    shifted = cells - cells.min(axis=0)
    row = np.full(shifted.max(axis=0) + 1, -1)
    row[tuple(shifted.T)] = np.arange(len(cells))
    squares = np.stack([row[:-1, :-1], row[1:, :-1], row[1:, 1:], row[:-1, 1:]], axis=-1)
    return squares[(squares >= 0).all(axis=-1)][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
