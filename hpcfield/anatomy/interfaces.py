"""The triangles between a head's tissues, tagged as in SimNIBS's meshes."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import SCALP
from hpcfield.arrays import Ints

_SURFACE_TAGS = 1000  # what a surface's tag exceeds its tissue's by
_PRECEDENCE = (1, 2, 9, 3, 4, 8, 7, 6, 10, 5)  # any other tissues follow


@dataclass(frozen=True, eq=False)
class Interfaces:
    """Each triangle once, in the order of the tags, with a normal that leaves its owner."""

    triangles: Ints  # (n, 3), rows of the head's nodes
    tags: Ints  # (n,)
    owners: Ints  # (n,), the tetrahedra that they are faces of


def tissue_interfaces(head: Head) -> Interfaces:
    """Find the faces between two tissues, and between the head and air.

    A face belongs to the tissue that lies further in. One that borders air counts as scalp.
    """
    present = np.unique(head.tags).tolist()
    order = [*_PRECEDENCE, *(tag for tag in present if tag not in _PRECEDENCE)]
    rank_of_tag = np.array([order.index(tag) for tag in present], np.int32)
    ranks = rank_of_tag[np.searchsorted(present, head.tags)]
    across = tetrahedra.neighbours(head.tets, len(head.nodes))
    borders_air = across == tetrahedra.OUTSIDE
    owners, sides = np.nonzero(borders_air | (ranks[:, None] < ranks[across]))
    tags = head.tags[owners]
    if SCALP in present:
        tags = np.where(borders_air[owners, sides], SCALP, tags)
    rows = np.argsort(tags, kind="stable")
    triangles = head.tets[owners[rows, None], tetrahedra.FACES[sides[rows]]]
    return Interfaces(triangles, _SURFACE_TAGS + tags[rows], owners[rows])
