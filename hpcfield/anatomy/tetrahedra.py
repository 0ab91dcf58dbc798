"""Geometry and topology of tetrahedral meshes: nodes (n, 3) float64, tetrahedra (m, 4) int32."""

import numpy as np

from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel

# The face opposite each corner, wound so that its normal leaves a positive tetrahedron.
FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
EDGES = np.array([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]])
# Barycentric points of equal weight that integrate quadratics exactly.
GAUSS_POINTS = (5 - np.sqrt(5)) / 20 + np.eye(4) / np.sqrt(5)
OUTSIDE = -1
OVERLAP = -2
_PIECE = 16384
_EDGE_SLACK = 1e-6  # barycentric: a point rounded to just outside the mesh still counts


@kernel
def gradients(nodes: Floats, tets: Ints, t: int, out: Floats) -> float:
    """Put the gradients of tetrahedron t's hat functions in out, (4, 3); return its volume."""
    o, a, b, c = tets[t, 0], tets[t, 1], tets[t, 2], tets[t, 3]
    ax, ay, az = nodes[a, 0] - nodes[o, 0], nodes[a, 1] - nodes[o, 1], nodes[a, 2] - nodes[o, 2]
    bx, by, bz = nodes[b, 0] - nodes[o, 0], nodes[b, 1] - nodes[o, 1], nodes[b, 2] - nodes[o, 2]
    cx, cy, cz = nodes[c, 0] - nodes[o, 0], nodes[c, 1] - nodes[o, 1], nodes[c, 2] - nodes[o, 2]
    nx, ny, nz = by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx
    determinant = ax * nx + ay * ny + az * nz
    s = 1 / determinant
    out[1, 0], out[1, 1], out[1, 2] = s * nx, s * ny, s * nz
    out[2, 0], out[2, 1] = s * (cy * az - cz * ay), s * (cz * ax - cx * az)
    out[3, 0], out[3, 1] = s * (ay * bz - az * by), s * (az * bx - ax * bz)
    out[2, 2], out[3, 2] = s * (cx * ay - cy * ax), s * (ax * by - ay * bx)
    for axis in range(3):
        out[0, axis] = -out[1, axis] - out[2, axis] - out[3, axis]
    return determinant / 6


def signed_volumes(nodes: Floats, tets: Ints) -> Floats:
    volumes = np.empty(len(tets))
    in_parallel(_volumes, len(tets), _PIECE, nodes, tets, volumes)
    return volumes


@kernel
def _volumes(start: int, stop: int, nodes: Floats, tets: Ints, volumes: Floats) -> None:
    for t in range(start, stop):
        volumes[t] = volume_of(nodes, tets, t)


@kernel
def volume_of(nodes: Floats, tets: Ints, t: int) -> float:
    o, a, b, c = tets[t, 0], tets[t, 1], tets[t, 2], tets[t, 3]
    total = 0.0
    for x, y, z in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        total += (nodes[a, x] - nodes[o, x]) * (
            (nodes[b, y] - nodes[o, y]) * (nodes[c, z] - nodes[o, z])
            - (nodes[b, z] - nodes[o, z]) * (nodes[c, y] - nodes[o, y])
        )
    return total / 6


@kernel
def shape_of(nodes: Floats, tets: Ints, t: int) -> float:
    """Signed volume over the longest edge cubed."""
    o, a, b, c = tets[t, 0], tets[t, 1], tets[t, 2], tets[t, 3]
    longest = 1e-60
    for i, j in ((o, a), (o, b), (o, c), (a, b), (a, c), (b, c)):
        square = 0.0
        for x in range(3):
            square += (nodes[i, x] - nodes[j, x]) ** 2
        longest = max(longest, square)
    return volume_of(nodes, tets, t) / (longest * np.sqrt(longest))


def volumes_and_shapes(nodes: Floats, tets: Ints) -> tuple[Floats, Floats]:
    """Signed volumes, and |volume| over the cube of the longest edge (0.118 if regular)."""
    volumes, shapes = np.empty(len(tets)), np.empty(len(tets))
    in_parallel(_measure, len(tets), _PIECE, nodes, tets, volumes, shapes)
    return volumes, shapes


@kernel
def _measure(
    start: int, stop: int, nodes: Floats, tets: Ints, volumes: Floats, shapes: Floats
) -> None:
    for t in range(start, stop):
        volumes[t], shapes[t] = volume_of(nodes, tets, t), abs(shape_of(nodes, tets, t))


def least_heights(nodes: Floats, tets: Ints) -> Floats:
    """Return how far each tetrahedron's nearest corner is from the plane of the other three."""
    heights = np.empty(len(tets))
    in_parallel(_least_heights, len(tets), _PIECE, nodes, tets, heights)
    return heights


@kernel
def _least_heights(start: int, stop: int, nodes: Floats, tets: Ints, heights: Floats) -> None:
    slope = np.empty((4, 3))
    for t in range(start, stop):
        gradients(nodes, tets, t, slope)
        steepest = 0.0
        for corner in range(4):
            square = slope[corner, 0] ** 2 + slope[corner, 1] ** 2 + slope[corner, 2] ** 2
            steepest = max(steepest, square)
        heights[t] = 1 / np.sqrt(steepest)


def group_by(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """A counting sort: members[bounds[k] : bounds[k + 1]] are the places of key k, in order."""
    bounds, members = np.zeros(count + 2, np.int32), np.empty(keys.size, np.int32)
    _group(np.ascontiguousarray(keys, np.int32).ravel(), bounds, members)
    return bounds[:-1], members


@kernel
def _group(keys: Ints, bounds: Ints, members: Ints) -> None:
    for key in keys:
        bounds[key + 2] += 1
    for k in range(2, len(bounds)):
        bounds[k] += bounds[k - 1]
    for place in range(len(keys)):
        members[bounds[keys[place] + 1]] = place
        bounds[keys[place] + 1] += 1


def neighbours(tets: Ints, n_nodes: int) -> Ints:
    """The tetrahedron across each of FACES, (m, 4): OUTSIDE if none, OVERLAP if not just one."""
    across = np.full(tets.shape, OUTSIDE, np.int32)
    in_parallel(_match_faces, n_nodes, _PIECE, tets, *group_by(tets, n_nodes), across)
    return across


@kernel
def _match_faces(
    start: int, stop: int, tets: Ints, bounds: Ints, corners: Ints, across: Ints
) -> None:
    """Each node pairs up the faces whose lowest node it is."""
    most = 0
    for node in range(start, stop):
        most = max(most, bounds[node + 1] - bounds[node])
    keys, owners = np.empty(3 * most, np.int64), np.empty(3 * most, np.int64)
    for node in range(start, stop):
        count = 0
        for k in range(bounds[node], bounds[node + 1]):
            t, own = corners[k] >> 2, corners[k] & 3
            for turn in range(3):
                face = (own + 1 + turn) & 3
                b = tets[t, (own + 1 + (turn + 1) % 3) & 3]
                c = tets[t, (own + 1 + (turn + 2) % 3) & 3]
                if min(b, c) < node:
                    continue
                keys[count], owners[count] = np.int64(min(b, c)) << 32 | max(b, c), 4 * t + face
                for other in range(count):
                    if keys[other] == keys[count]:
                        u, side = owners[other] >> 2, owners[other] & 3
                        sound = across[u, side] == OUTSIDE and tets[u, side] != tets[t, face]
                        across[u, side] = t if sound else OVERLAP
                        across[t, face] = u if sound else OVERLAP
                count += 1


def pieces(tets: Ints, n_nodes: int) -> Ints:
    """For each node, the lowest node that elements (of any corner count) connect it to."""
    parent = np.arange(n_nodes, dtype=np.int32)
    _unite(tets, parent)
    return parent


@kernel
def _unite(elements: Ints, parent: Ints) -> None:
    for t in range(len(elements)):
        root = -1
        for corner in range(elements.shape[1]):
            node = elements[t, corner]
            while parent[node] != node:
                parent[node] = parent[parent[node]]
                node = parent[node]
            if root >= 0:
                parent[max(root, node)] = min(root, node)
            root = node if root < 0 else min(root, node)
    for i in range(len(parent)):
        parent[i] = parent[parent[i]]


def locate(nodes: Floats, tets: Ints, points: Floats) -> Ints:
    """The tetrahedron that holds each point, or OUTSIDE."""
    low, size = nodes.min(axis=0), np.ptp(nodes, axis=0)
    step = float(np.cbrt(size.prod() / np.clip(8 * len(points), 32**3, 160**3)))
    shape = (size / step).astype(np.int64) + 1
    cells = np.clip((points - low) / step, 0, shape - 1).astype(np.int64)
    bounds, members = group_by(np.ravel_multi_index(tuple(cells.T), tuple(shape)), shape.prod())
    found = np.full(len(points), OUTSIDE, np.int32)
    depth = np.full(len(points), -_EDGE_SLACK)
    _locate((nodes - low) / step, tets, (points[members] - low) / step, shape, bounds, found, depth)
    holders = np.empty_like(found)
    holders[members] = found
    return holders


@kernel
def _locate(
    nodes: Floats, tets: Ints, points: Floats, shape: Ints, bounds: Ints, found: Ints, depth: Floats
) -> None:
    """Offer every tetrahedron to the points, binned in unit cells, within its bounding box."""
    slope, low, high = np.empty((4, 3)), np.empty(3, np.int64), np.empty(3, np.int64)
    for t in range(len(tets)):
        origin = tets[t, 0]
        for axis in range(3):
            a, b = nodes[origin, axis], nodes[tets[t, 1], axis]
            c, d = nodes[tets[t, 2], axis], nodes[tets[t, 3], axis]
            low[axis] = int(min(min(a, b), min(c, d)))
            high[axis] = min(int(max(max(a, b), max(c, d))), shape[axis] - 1)
        ready = False
        for i in range(low[0], high[0] + 1):
            for j in range(low[1], high[1] + 1):
                column = (i * shape[1] + j) * shape[2]
                for p in range(bounds[column + low[2]], bounds[column + high[2] + 1]):
                    if not ready:
                        gradients(nodes, tets, t, slope)
                        ready = True
                    least = 1.0
                    for corner in range(4):
                        weight = 1.0 if corner == 0 else 0.0
                        for axis in range(3):
                            weight += slope[corner, axis] * (points[p, axis] - nodes[origin, axis])
                        least = min(least, weight)
                    if least > depth[p]:
                        found[p], depth[p] = t, least


def edges_of(tets: Ints) -> Ints:
    """Each edge once, (n, 2), with its lower node first, in order."""
    first, second = tets[:, EDGES[:, 0]].ravel(), tets[:, EDGES[:, 1]].ravel()
    keys = np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF]).astype(np.int32)


def edge_rows(tets: Ints, edges: Ints, n_nodes: int) -> Ints:
    """Where each tetrahedron's six edges stand in a sorted list, (m, 6); -1 if they do not."""
    rows = np.full((len(tets), 6), -1, np.int32)
    bounds = np.searchsorted(edges[:, 0], np.arange(n_nodes + 1))
    _find_edges(tets, np.ascontiguousarray(edges), bounds, rows)
    return rows


@kernel
def _find_edges(tets: Ints, edges: Ints, bounds: Ints, rows: Ints) -> None:
    for t in range(len(tets)):
        for pair in range(6):
            a, b = tets[t, EDGES[pair, 0]], tets[t, EDGES[pair, 1]]
            for row in range(bounds[min(a, b)], bounds[min(a, b) + 1]):
                if edges[row, 1] == max(a, b):
                    rows[t, pair] = row


def barycentric(nodes: Floats, holders: Ints, points: Floats) -> Floats:
    """Each point's shares, (n, 4), of the corners of its tetrahedron."""
    shares = np.empty((len(points), 4))
    in_parallel(_barycentric, len(points), _PIECE, nodes, holders, points.astype("f8"), shares)
    return shares


@kernel
def _barycentric(
    start: int, stop: int, nodes: Floats, holders: Ints, points: Floats, shares: Floats
) -> None:
    slope = np.empty((4, 3))
    for p in range(start, stop):
        gradients(nodes, holders, p, slope)
        for corner in range(4):
            shares[p, corner] = corner == 0
            for axis in range(3):
                shares[p, corner] += slope[corner, axis] * (
                    points[p, axis] - nodes[holders[p, 0], axis]
                )
