"""Electrodes on the scalp, as the nodes that they touch."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from hpcfield.anatomy.distance import closest_points
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.tetrahedra import pieces
from hpcfield.arrays import Floats, Ints


def _as_nodes(head: Head, vertices: Ints) -> Ints:
    return KDTree(head.nodes, balanced_tree=False).query(head.scalp.vertices[vertices])[1]


def pad_nodes(head: Head, frames: Floats, sizes: list[tuple[float, ...]]) -> list[Ints]:
    """For pads placed as coils are, each with a diameter, or a width and a length along its y."""
    pads = [_covered(head.scalp, frame, size) for frame, size in zip(frames, sizes, strict=True)]
    return np.split(_as_nodes(head, np.concatenate(pads)), np.cumsum(list(map(len, pads)))[:-1])


def _covered(scalp: Scalp, frame: Floats, size: tuple[float, ...]) -> Ints:
    """A pad bends with the scalp, so lengths count along arcs from its centre."""
    local = (scalp.vertices - frame[:3, 3]) @ frame[:3, :3]
    flat, chord = np.hypot(*local.T[:2]).clip(1e-12), np.linalg.norm(local, axis=1)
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
    """(site, node): the corners' shares in the scalp's nearest point."""
    corners = head.scalp.vertices[head.scalp.faces]
    near = KDTree(corners.mean(axis=1)).query(sites, min(24, len(corners)))[1]
    feet = closest_points(corners[near.ravel()], sites.repeat(near.shape[1], 0)).reshape(
        *near.shape, 3
    )
    best = np.arange(len(sites)), np.linalg.norm(feet - sites[:, None], axis=2).argmin(axis=1)
    arms = corners[near[best]] - feet[best][:, None]
    areas = np.linalg.norm(np.cross(np.roll(arms, 1, axis=1), np.roll(arms, 2, axis=1)), axis=2)
    nodes = _as_nodes(head, head.scalp.faces[near[best]].ravel())
    rows = (areas / areas.sum(axis=1, keepdims=True)).ravel(), nodes, 3 * np.arange(len(sites) + 1)
    return csr_array(rows, (len(sites), len(head.nodes)))
