"""From labels to a mesh, one tissue after another from the inside out.

Each surface is that of a tissue together with all before it. So a thin layer lies between two
surfaces of thick bodies, and survives smoothing and coarse elements; and where it is absent, the
two surfaces are one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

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
VOLUME_TOLERANCE = 0.03
_ROUGH_SIZE = 5 * MM
_THIN_LOSS = 0.02  # of a tissue's volume: with a greater loss it counts as thin
_SMALL = 0.02  # of the head's volume: so does a smaller tissue
_NEIGHBOURHOOD = 5  # voxels, the side of the cube round a tissue's voxel that it may reach into
_MOST_REPEATS = 2
_MOVES = 5  # of each surface towards its volume, when the head is meshed again
_INSIDE_OUT = (1, 2, 9, 3, 8, 7, 4, 6, 11, 10, 12, 5)  # any other tags follow


def mesh_labels(labels: Volume, size: float = DEFAULT_SIZE) -> Mesh:
    """Mesh the largest connected body of a volume of tags, in which 0 is air.

    If a tissue's volume changes by over 3 %, the head is meshed again, with smaller elements and
    less smoothing round the tissues that shrank or are small.
    """
    labels = labels.cropped(3)
    best = _mesh(labels, size, set())
    errors = volume_errors(labels, best)
    least_excess = _excess(errors)
    volumes = voxel_volumes(labels)
    small = {tag for tag, volume in volumes.items() if volume < _SMALL * sum(volumes.values())}
    thin: set[int] = set()
    for _ in range(_MOST_REPEATS):
        shrunk = {tag for tag, error in errors.items() if error < -_THIN_LOSS}
        grown = {tag for tag, error in errors.items() if error > VOLUME_TOLERANCE}
        added = ((shrunk | small) - thin) or (grown - thin)
        if not (least_excess and added):
            break
        thin |= added
        mesh = _mesh(labels, size, thin)
        errors = volume_errors(labels, mesh)
        if _excess(errors) < least_excess:
            best = mesh
            least_excess = _excess(errors)
    return best


def rough_mesh(labels: Volume) -> Mesh:
    """Mesh labels in a second or two, well enough for their scalp and the outline of the brain."""
    return _mesh(labels.cropped(3), _ROUGH_SIZE, set())


def volume_errors(labels: Volume, mesh: Mesh) -> dict[int, float]:
    """Return by what share each tissue is larger in the mesh than in the labels."""
    meshed = mesh_volumes(mesh)
    return {tag: meshed.get(tag, 0) / volume - 1 for tag, volume in voxel_volumes(labels).items()}


def _excess(errors: dict[int, float]) -> float:
    """The sum of what the errors exceed the tolerance by."""
    return sum(max(abs(error) - VOLUME_TOLERANCE, 0) for error in errors.values())


def _mesh(labels: Volume, size: float, thin: set[int]) -> Mesh:
    """One pass over all tissues, with special care for those that are `thin`."""
    volumes = voxel_volumes(labels)
    order = [tag for tag in _INSIDE_OUT if tag in volumes]
    order += [tag for tag in volumes if tag not in order]
    nodes, rest = graded_lattice(labels, size, thin)
    sharp = maximum_filter(np.isin(labels.values, list(thin)), 3) if thin else None
    fixed = np.zeros(len(nodes), np.bool_)
    filled = np.zeros(labels.values.shape, np.bool_)
    parts = {}
    missing = 0.0  # the volume that earlier tissues lack, which the next surface makes up for
    for tag in order:
        filled |= labels.values == tag
        wanted = volumes[tag] if thin else missing + volumes[tag]
        body = filled
        if thin and tag != order[-1]:
            # Slivers all along the earlier surfaces would use up a small tissue's volume.
            body = filled & maximum_filter(labels.values == tag, _NEIGHBOURHOOD)
        level = level_set(Volume(body, labels.affine), sharp)
        moves = _MOVES if thin else 1
        nodes, rest, fixed, inside = cut(
            nodes, rest, fixed, level, wanted, thin=tag in thin, moves=moves
        )
        parts[tag] = rest.compress(inside, axis=0)
        rest = rest.compress(~inside, axis=0)
        missing = wanted - tetrahedra.signed_volumes(nodes, parts[tag]).sum()
    tets = np.concatenate(list(parts.values()))
    tags = np.repeat(list(parts), list(map(len, parts.values()))).astype(np.int32)
    relax(nodes, tets, ~fixed)
    piece = tetrahedra.pieces(tets, len(nodes))[tets[:, 0]]
    main = piece == np.bincount(piece).argmax()
    return Mesh(*without_loose_nodes(nodes, tets.compress(main, axis=0)), tags[main])


def voxel_volumes(labels: Volume) -> dict[int, float]:
    """Return the volume of each tissue's voxels in m³, by tag."""
    counts = np.bincount(labels.values[labels.values != 0])
    return _by_tag(counts * abs(np.linalg.det(labels.affine[:3, :3])))


def mesh_volumes(mesh: Mesh) -> dict[int, float]:
    """Return the volume of each tissue's tetrahedra in m³, by tag."""
    return _by_tag(np.bincount(mesh.tags, tetrahedra.signed_volumes(mesh.nodes, mesh.tets)))


def _by_tag(volumes: NDArray[Any]) -> dict[int, float]:
    return {int(tag): float(volumes[tag]) for tag in np.flatnonzero(volumes)}
