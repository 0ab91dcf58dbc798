"""Superconvergent patch recovery (Zienkiewicz and Zhu 1992), tissue by tissue.

First-order elements give one field for each tetrahedron, which is best at its centroid. A linear
fit to those round a node gives the node's value, and points are interpolated between nodes. The
field jumps between tissues, so a node has one value for each.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tetrahedra import barycentric, centroids_of
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

_RIDGE = 0.003  # of a patch's squared size; it steadies the fits to few or flat elements


@dataclass(frozen=True, eq=False)
class Recovery:
    """A linear map from the values of some tetrahedra to those at points."""

    tets: Ints
    to_nodes: csr_array
    to_points: csr_array

    @classmethod
    def of(cls, head: Head, points: Floats, holders: Ints) -> "Recovery":
        """For points in these tetrahedra."""
        held, which = np.unique(holders, return_inverse=True)
        keys, corners = np.unique(
            head.tets[held].astype(np.int64) << 32 | head.tags[held, None], return_inverse=True
        )
        nodes, tags = keys >> 32, keys & 0xFFFFFFFF
        bounds, around = head.corners_by_node()
        starts = np.r_[0, np.diff(bounds)[nodes].cumsum()]
        columns, weights = np.zeros(starts[-1], np.int32), np.zeros(starts[-1], np.float32)
        centroids = centroids_of(head.nodes, head.tets)
        in_parallel(
            _fit, len(nodes), 8192, head.nodes, head.tags, centroids, head.volumes(slice(None)),
            bounds, around, nodes, tags, starts, columns, weights,
        )  # fmt: skip
        to_nodes = csr_array((weights, columns, starts), (len(nodes), len(head.tets)))
        to_nodes.eliminate_zeros()
        used = np.bincount(to_nodes.indices, minlength=len(head.tets)) > 0
        renumbered = (used.cumsum(dtype=np.int32) - 1)[to_nodes.indices]
        shares = barycentric(head.nodes, head.tets[holders], points).astype(np.float32)
        rows = shares.ravel(), corners.reshape(-1, 4)[which].ravel(), 4 * np.arange(len(points) + 1)
        return cls(
            np.flatnonzero(used),
            csr_array((to_nodes.data, renumbered, to_nodes.indptr), (len(nodes), used.sum())),
            csr_array(rows, (len(points), len(nodes))),
        )

    def __call__(self, values: Floats) -> Floats:
        """Return the values at the points, given those of `tets`."""
        return self.to_points @ (self.to_nodes @ values)

    def transposed(self, weights: Floats) -> Floats:
        """Return the weights of `tets` that give the same sum as these weights of the points."""
        return self.to_nodes.T @ (self.to_points.T @ weights)


@kernel
def _fit(
    start: int, stop: int, places: Floats, tissue: Ints, centroids: Floats, volumes: Floats,
    bounds: Ints, around: Ints, nodes: Ints, tags: Ints, starts: Ints, columns: Ints,
    weights: Floats,
) -> None:  # fmt: skip
    """The weights that give the fit's value at each node; zero for other tissues' tetrahedra."""
    mean, spread, lean = np.empty(3), np.empty((3, 3)), np.empty(3)
    for row in range(start, stop):
        node, first, total = nodes[row], starts[row], 0.0
        count = starts[row + 1] - first
        mean[:], spread[:] = 0, 0
        for k in range(count):
            t = columns[first + k] = around[bounds[node] + k] >> 2
            if tissue[t] == tags[row]:
                total += volumes[t]
                for a in range(3):
                    arm = volumes[t] * (centroids[t, a] - places[node, a])
                    mean[a] += arm
                    for b in range(3):
                        spread[a, b] += arm * (centroids[t, b] - places[node, b])
        mean /= total
        ridge = _RIDGE * (spread[0, 0] + spread[1, 1] + spread[2, 2]) / total
        for a in range(3):
            lean[a] = mean[a]
            for b in range(3):
                spread[a, b] = spread[a, b] / total - mean[a] * mean[b] + ridge * (a == b)
        for a in range(3):  # Gauss-Jordan, which leaves lean = spread⁻¹ mean times the pivots
            for b in range(3):
                if b != a:
                    factor = spread[b, a] / spread[a, a]
                    lean[b] -= factor * lean[a]
                    for c in range(3):
                        spread[b, c] -= factor * spread[a, c]
        for k in range(count):
            t, weight = columns[first + k], 1.0
            if tissue[t] == tags[row]:
                for a in range(3):
                    weight -= lean[a] / spread[a, a] * (centroids[t, a] - places[node, a] - mean[a])
                weights[first + k] = weight * volumes[t] / total
