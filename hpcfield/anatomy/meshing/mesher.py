"""From labels to a mesh, one tissue after another from the inside out.

Each surface is that of a tissue together with all before it. So a thin layer lies between two
surfaces of thick bodies, and survives smoothing and coarse elements; and where it is absent, the
two surfaces are one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Mesh
from hpcfield.anatomy.meshing.cutting import cut
from hpcfield.anatomy.meshing.editing import relax, without_loose_nodes
from hpcfield.anatomy.meshing.lattice import graded_lattice
from hpcfield.anatomy.meshing.level_sets import level_set
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM
from hpcfield.conventions import MESH_SIZE_MM

DEFAULT_SIZE = MESH_SIZE_MM * MM
_INSIDE_OUT = (1, 2, 9, 3, 8, 7, 4, 6, 11, 10, 12, 5)  # any other tags follow


def mesh_labels(labels: Volume, size: float = DEFAULT_SIZE) -> Mesh:
    """The largest connected body of a volume of tags, in which 0 is air."""
    labels = labels.cropped(3)
    volumes = voxel_volumes(labels)
    order = [tag for tag in _INSIDE_OUT if tag in volumes]
    nodes, rest = graded_lattice(labels, size)
    fixed, filled = np.zeros(len(nodes), np.bool_), np.zeros(labels.values.shape, np.bool_)
    parts, wanted = {}, 0.0
    for tag in order + [tag for tag in volumes if tag not in order]:
        filled |= labels.values == tag
        wanted += volumes[tag]
        level = level_set(Volume(filled, labels.affine))
        nodes, rest, fixed, inside = cut(nodes, rest, fixed, level, wanted)
        parts[tag], rest = rest[inside], rest[~inside]
        wanted -= tetrahedra.signed_volumes(nodes, parts[tag]).sum()
    tets = np.concatenate(list(parts.values()))
    tags = np.repeat(list(parts), list(map(len, parts.values()))).astype(np.int32)
    relax(nodes, tets, ~fixed)
    piece = tetrahedra.pieces(tets, len(nodes))[tets[:, 0]]
    main = piece == np.bincount(piece).argmax()
    return Mesh(*without_loose_nodes(nodes, tets[main]), tags[main])


def voxel_volumes(labels: Volume) -> dict[int, float]:
    counts = np.bincount(labels.values[labels.values != 0])
    return _by_tag(counts * abs(np.linalg.det(labels.affine[:3, :3])))


def mesh_volumes(mesh: Mesh) -> dict[int, float]:
    return _by_tag(np.bincount(mesh.tags, tetrahedra.signed_volumes(mesh.nodes, mesh.tets)))


def _by_tag(volumes: NDArray[Any]) -> dict[int, float]:
    return {int(tag): float(volumes[tag]) for tag in np.flatnonzero(volumes)}
