"""Geometry and topology of tetrahedral meshes: nodes (n, 3) float64, tetrahedra (m, 4) int32."""

from typing import Any

import numpy as np

from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.simd import prefetch_item
from hpcfield.kernels.threads import in_parallel
from hpcfield.kernels.xyz import cross, dot, local_vectors, packed, put, xyz

# The face opposite each corner, wound so that its normal leaves a positive tetrahedron.
FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
EDGES = np.array([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]])
# Barycentric points of equal weight that integrate quadratics exactly.
GAUSS_POINTS = (5 - np.sqrt(5)) / 20 + np.eye(4) / np.sqrt(5)
OUTSIDE = -1
OVERLAP = -2
_PIECE = 16384
_AHEAD = 48  # corners by which prefetching leads


@inlined
def _sides(nodes: Floats, tets: Ints, t: int) -> Any:
    """The three edges from tetrahedron t's first corner."""
    row = np.uint32(t)
    origin = xyz(nodes, tets[row, 0])
    a = xyz(nodes, tets[row, 1]) - origin
    b = xyz(nodes, tets[row, 2]) - origin
    c = xyz(nodes, tets[row, 3]) - origin
    return a, b, c


@inlined
def gradients(nodes: Floats, tets: Ints, t: int, out: Floats) -> float:
    """Put the gradients of tetrahedron t's hat functions in out, (4, 3); return its volume."""
    a, b, c = _sides(nodes, tets, t)
    determinant = dot(a, cross(b, c))
    scale = 1 / determinant
    first = scale * cross(b, c)
    second = scale * cross(c, a)
    third = scale * cross(a, b)
    put(out, 0, 0 - first - second - third)
    put(out, 1, first)
    put(out, 2, second)
    put(out, 3, third)
    return determinant / 6


@inlined
def volume_and_shape(nodes: Floats, tets: Ints, t: int) -> tuple[float, float]:
    """The signed volume, and that over the longest edge cubed."""
    a, b, c = _sides(nodes, tets, t)
    longest = 1e-60
    for edge in (a, b, c, b - a, c - a, c - b):
        longest = dot(edge, edge) if dot(edge, edge) > longest else longest
    volume = dot(a, cross(b, c)) / 6
    return volume, volume / (longest * np.sqrt(longest))


def signed_volumes(nodes: Floats, tets: Ints) -> Floats:
    """Return the volumes, which are negative where a tetrahedron is inverted."""
    volumes = np.empty(len(tets))
    in_parallel(_measure, len(tets), _PIECE, packed(nodes), tets, volumes, np.empty(0))
    return volumes


def centroids_of(nodes: Floats, elements: Ints) -> Floats:
    """Return the mean of each element's corners, of which it may have any number."""
    centroids = np.empty((len(elements), 3))

    def average(start: int, stop: int) -> None:
        corners = elements[start:stop].T
        centroids[start:stop] = sum(nodes.take(each, axis=0) for each in corners) / len(corners)

    in_parallel(average, len(elements), _PIECE)
    return centroids


def turn_positive(nodes: Floats, tets: Ints) -> None:
    """Exchange two corners of each tetrahedron whose volume is negative, in place."""
    negative = signed_volumes(nodes, tets) < 0
    third, fourth = tets[:, 2].copy(), tets[:, 3].copy()
    tets[:, 2] = np.where(negative, fourth, third)
    tets[:, 3] = np.where(negative, third, fourth)


def volumes_and_shapes(nodes: Floats, tets: Ints) -> tuple[Floats, Floats]:
    """Signed volumes, and |volume| over the cube of the longest edge (0.118 if regular)."""
    volumes = np.empty(len(tets))
    shapes = np.empty(len(tets))
    in_parallel(_measure, len(tets), _PIECE, packed(nodes), tets, volumes, shapes)
    return volumes, shapes


@kernel
def _measure(
    start: int, stop: int, nodes: Floats, tets: Ints, volumes: Floats, shapes: Floats
) -> None:
    """Fill in the volumes, and the shapes if there is room for them."""
    for t in range(start, stop):
        volumes[t], shape = volume_and_shape(nodes, tets, t)
        if len(shapes):
            shapes[t] = abs(shape)


def least_heights(nodes: Floats, tets: Ints) -> Floats:
    """Return how far each tetrahedron's nearest corner is from the plane of the other three."""
    heights = np.empty(len(tets))
    in_parallel(_least_heights, len(tets), _PIECE, packed(nodes), tets, heights)
    return heights


@kernel
def _least_heights(start: int, stop: int, nodes: Floats, tets: Ints, heights: Floats) -> None:
    slope = local_vectors(4)
    for t in range(start, stop):
        gradients(nodes, tets, t, slope)
        steepest = 0.0
        for corner in range(4):
            square = dot(xyz(slope, corner), xyz(slope, corner))
            steepest = square if square > steepest else steepest
        heights[t] = 1 / np.sqrt(steepest)


def used_nodes(elements: Ints, n_nodes: int) -> Bools:
    """Mark the nodes that some element has."""
    used = np.zeros(n_nodes, np.bool_)

    def mark(start: int, stop: int) -> None:
        used[elements[start:stop].astype(np.intp)] = True

    in_parallel(mark, len(elements), 2 * _PIECE)
    return used


def touching(elements: Ints, marked: Bools) -> Bools:
    """Tell which elements, of any corner count, have a marked node."""
    found = np.empty(len(elements), np.bool_)
    in_parallel(_touching, len(elements), 8 * _PIECE, np.ascontiguousarray(elements), marked, found)
    return found


def those_touching(elements: Ints, *marks: Bools) -> Ints:
    """Return the elements that have a node with each of the marks."""
    for marked in marks:
        elements = elements.compress(touching(elements, marked), axis=0)
    return elements


@kernel
def _touching(start: int, stop: int, elements: Ints, marked: Bools, found: Bools) -> None:
    for t in range(start, stop):
        is_touching = False
        for corner in range(elements.shape[1]):
            is_touching |= marked[np.uint32(elements[np.uint32(t), corner])]
        found[np.uint32(t)] = is_touching


def group_by(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """A counting sort: members[bounds[k] : bounds[k + 1]] are the places of key k, in order."""
    bounds = np.zeros(count + 2, np.int32)
    members = np.empty(keys.size, np.int32)
    _group(np.ascontiguousarray(keys, np.int32).ravel(), bounds, members)
    return bounds[:-1], members


@kernel
def _group(keys: Ints, bounds: Ints, members: Ints) -> None:
    for place in range(len(keys)):
        bounds[np.uint32(keys[place] + 2)] += 1
    for k in range(2, len(bounds)):
        bounds[k] += bounds[k - 1]
    for place in range(len(keys)):
        after = np.uint32(keys[place] + 1)
        members[np.uint32(bounds[after])] = place
        bounds[after] += 1


@inlined
def coming_corner(corners: Ints, k: int) -> int:
    """Of the members that `group_by` gives, the one to prefetch while the k-th is at hand."""
    return corners[np.uint32(k + _AHEAD if k + _AHEAD < len(corners) else k)]


def neighbours(tets: Ints, n_nodes: int, around: tuple[Ints, Ints] | None = None) -> Ints:
    """The tetrahedron across each of FACES, (m, 4): OUTSIDE if none, OVERLAP if not just one.

    `around` is `group_by(tets, n_nodes)`, if that is at hand.
    """
    across = np.full(tets.shape, OUTSIDE, np.int32)
    bounds, corners = around or group_by(tets, n_nodes)
    most_faces = 3 * int(np.diff(bounds).max(initial=0))

    def match(start: int, stop: int) -> None:
        keys = np.zeros((2, most_faces + 1), np.int64)
        _match_faces(start, stop, tets, bounds, corners, keys[0], keys[1], across)

    in_parallel(match, n_nodes, _PIECE)
    return across


@kernel
def _match_faces(
    start: int, stop: int, tets: Ints, bounds: Ints, corners: Ints, keys: Ints, owners: Ints,
    across: Ints,
) -> None:  # fmt: skip
    """Each node pairs up the faces whose lowest node it is."""
    for node in range(start, stop):
        count = 0
        for k in range(bounds[node], bounds[node + 1]):
            prefetch_item(tets, coming_corner(corners, k))
            prefetch_item(across, coming_corner(corners, k))
            t = np.uint32(corners[np.uint32(k)] >> 2)
            own = corners[np.uint32(k)] & 3
            for turn in range(3):
                b = tets[t, (own + 1 + (turn + 1) % 3) & 3]
                c = tets[t, (own + 1 + (turn + 2) % 3) & 3]
                low = b if b < c else c
                keys[np.uint32(count)] = low << 32 | (b + c - low)
                owners[np.uint32(count)] = 4 * t + ((own + 1 + turn) & 3)
                count += low >= node
        for later in range(count):
            other = -1
            for earlier in range(later):
                other = earlier if keys[earlier] == keys[later] else other
            if other >= 0:
                t, face = owners[later] >> 2, owners[later] & 3
                u, side = owners[other] >> 2, owners[other] & 3
                is_pair = across[u, side] == OUTSIDE and tets[u, side] != tets[t, face]
                if across[u, side] >= 0:  # Three meet here, and the first of them overlaps too.
                    first = across[u, side]
                    for each in range(4):
                        if across[first, each] == u:
                            across[first, each] = OVERLAP
                across[u, side] = t if is_pair else OVERLAP
                across[t, face] = u if is_pair else OVERLAP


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
                lowest = root if root < node else node
                parent[root + node - lowest] = lowest
                node = lowest
            root = node
    for i in range(len(parent)):
        parent[i] = parent[parent[i]]


def barycentric(nodes: Floats, holders: Ints, points: Floats) -> Floats:
    """Each point's shares, (n, 4), of the corners of its tetrahedron."""
    shares = np.empty((len(points), 4))
    in_parallel(_barycentric, len(points), _PIECE, packed(nodes), holders, packed(points), shares)
    return shares


@kernel
def _barycentric(
    start: int, stop: int, nodes: Floats, holders: Ints, points: Floats, shares: Floats
) -> None:
    slope = local_vectors(4)
    for p in range(start, stop):
        gradients(nodes, holders, p, slope)
        offset = xyz(points, p) - xyz(nodes, holders[p, 0])
        for corner in range(4):
            shares[p, corner] = (corner == 0) + dot(xyz(slope, corner), offset)
