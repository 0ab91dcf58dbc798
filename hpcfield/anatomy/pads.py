"""Electrodes on the scalp, as the nodes that they touch."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.tetrahedra import pieces
from hpcfield.arrays import Floats, Ints


def _as_nodes(head: Head, vertices: Ints) -> Ints:
    return KDTree(head.nodes, balanced_tree=False).query(head.scalp.vertices[vertices])[1]


def pad_nodes(head: Head, frames: Floats, sizes: list[tuple[float, ...]]) -> list[Ints]:
    """Return the nodes under each pad. Its frame, (4, 4), is placed as that of a coil.

    A size is a diameter, or else a width and a length along the frame's y axis.
    """
    pads = [_covered(head.scalp, frame, size) for frame, size in zip(frames, sizes, strict=True)]
    return np.split(_as_nodes(head, np.concatenate(pads)), np.cumsum(list(map(len, pads)))[:-1])


def _covered(scalp: Scalp, frame: Floats, size: tuple[float, ...]) -> Ints:
    """A pad bends with the scalp, so lengths count along arcs from its centre."""
    local = (scalp.vertices - frame[:3, 3]) @ frame[:3, :3]
    flat = np.hypot(*local.T[:2]).clip(1e-12)
    chord = np.linalg.norm(local, axis=1)
    arc = chord / np.sinc(np.arctan2(np.abs(local[:, 2]), flat) / np.pi)
    places = np.abs(local[:, :2]) * (arc / flat)[:, None]
    inside = (arc <= size[0] / 2) if len(size) == 1 else (places <= np.array(size) / 2).all(axis=1)
    inside &= arc <= np.linalg.norm(size) / 2
    middle = chord.argmin()
    inside[middle] = True
    edges = scalp.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    piece = pieces(np.ascontiguousarray(edges[inside[edges].all(axis=1)]), len(local))
    return np.flatnonzero(piece == piece[middle])  # and not, say, the ear beside it


def point_weights(head: Head, sites: Floats) -> csr_array:
    """Return the nodes' shares, (site, node), in the scalp's nearest point to each site."""
    feet, holders = head.scalp.closest(sites)
    vertices = head.scalp.faces[holders]
    arms = head.scalp.vertices[vertices] - feet[:, None]
    # A corner's share is that of the area between the point and the other two corners.
    areas = np.linalg.norm(np.cross(np.roll(arms, 1, axis=1), np.roll(arms, 2, axis=1)), axis=2)
    shares = areas / areas.sum(axis=1, keepdims=True)
    nodes = _as_nodes(head, vertices.ravel())
    bounds = 3 * np.arange(len(sites) + 1)
    return csr_array((shares.ravel(), nodes, bounds), (len(sites), len(head.nodes)))
