"""A conforming lattice of tetrahedra, fine where it is asked to be.

Cubes of six tetrahedra are bisected along their longest edges (Maubach 1995), which gives only
three shapes. A node's parents are the nodes that must exist before it can, so a set of nodes that
holds its own parents is a conforming mesh.
"""

from collections.abc import Collection
from itertools import permutations, product

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.meshing.editing import without_loose_nodes
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.anatomy.volumes import Volume, voxel_centres
from hpcfield.arrays import Bools, Floats, Ints
from hpcfield.coils.poses import applied
from hpcfield.kernels.filters import within

_LEVELS = 3  # of halving, from the coarsest cubes
_COARSEST = 1 << _LEVELS
_AIR_MARGIN = 4  # of the finest cubes, up to which the lattice is kept outside the labels


def graded_lattice(labels: Volume, size: float, thin: Collection[int] = ()) -> tuple[Floats, Ints]:
    """Return nodes and positive tetrahedra over all labelled voxels.

    `size` is that of the cubes at the cortex, and at the surfaces of the `thin` tissues.
    """
    sides = np.array(labels.values.shape) - 1
    corners = applied(labels.affine, np.array(list(product((0, 1), repeat=3))) * sides)
    low = np.floor(corners.min(axis=0) / size / _COARSEST) * _COARSEST
    cubes = np.ceil((corners.max(axis=0) / size - low) / _COARSEST).astype(int)
    affine = np.diag([size] * 3 + [1.0])
    shape = tuple(_COARSEST * cubes + 1)
    affine[:3, 3] = size * (low + np.sqrt([0.02, 0.03, 0.05]))  # off the faces of voxels
    points = voxel_centres(shape, affine)
    tags = labels.at(points, order=0).reshape(shape)
    wanted = _wanted(tags)
    if thin:
        wanted |= _round_surfaces(labels, thin, affine, shape)
    tets = _bisected(_with_parents(wanted))
    near_head = within(tags != 0, _AIR_MARGIN).ravel()
    nodes, tets = without_loose_nodes(points, tetrahedra.those_touching(tets, near_head))
    tetrahedra.turn_positive(nodes, tets)
    return nodes, tets


def _wanted(tags: Ints) -> Bools:
    """All nodes in and beside grey matter, every second near interfaces, and so on inwards."""
    interface = maximum_filter(tags, 3) != minimum_filter(tags, 3)
    cortex = tags == GREY_MATTER if (tags == GREY_MATTER).any() else interface
    wanted = within(cortex, 1)
    beside = within(interface, 1)
    body = beside | (tags != 0)
    for step, near in ((2, beside), (4, body & within(interface, 6)), (_COARSEST, body)):
        wanted[::step, ::step, ::step] |= near[::step, ::step, ::step]
    return wanted


def _round_surfaces(
    labels: Volume, tissues: Collection[int], affine: Floats, shape: tuple[int, ...]
) -> Bools:
    """The corners of the lattice's cubes that hold a voxel at the surface of these tissues."""
    inside = np.isin(labels.values, list(tissues))
    voxels = np.argwhere(inside & ~minimum_filter(inside, 3)).astype(np.float64)
    cubes = np.floor(applied(np.linalg.inv(affine) @ labels.affine, voxels)).astype(int)
    wanted = np.zeros(shape, np.bool_)
    for corner in product((0, 1), repeat=3):
        wanted[tuple(np.clip(cubes + corner, 0, np.array(shape) - 1).T)] = True
    return wanted


def _with_parents(wanted: Bools) -> Bools:
    """At each scale, edges' midpoints need faces' centres, those cubes' centres, those corners."""
    for level in range(_LEVELS):
        grid = wanted[:: 1 << level, :: 1 << level, :: 1 << level]
        odd = sum(np.ix_(*(np.arange(count, dtype=np.int8) % 2 for count in grid.shape)))
        for count in (1, 2):
            children = grid & (odd == count)
            for axis in range(3):
                even = np.moveaxis(children, axis, 0)[::2]
                np.moveaxis(grid, axis, 0)[1::2] |= even[:-1] | even[1:]
        centres, (x, y, z) = grid[1::2, 1::2, 1::2], grid.shape
        for i, j, k in product((0, 2), repeat=3):
            grid[i : x - 2 + i : 2, j : y - 2 + j : 2, k : z - 2 + k : 2] |= centres
    return wanted


def _bisected(wanted: Bools) -> Ints:
    """Tetrahedra as flat indices of the grid, in which a midpoint is the mean of two indices."""
    strides = np.array(wanted.strides) // wanted.itemsize * _COARSEST
    cubes = np.indices([count // _COARSEST for count in wanted.shape]).reshape(3, -1).T
    first = (cubes + cubes % 2) @ strides
    steps = (1 - 2 * (cubes % 2)) * strides
    paths = [
        np.column_stack([first, steps[:, order]]) for order in map(list, permutations(range(3)))
    ]
    tets = np.concatenate(paths).cumsum(axis=1).astype(np.int32)
    done = []
    for k in (3, 2, 1) * _LEVELS:
        middle = (tets[:, 0] + tets[:, k]) // 2
        split = wanted.ravel()[middle]
        done.append(tets.compress(~split, axis=0))
        left = tets.compress(split, axis=0)
        right = np.column_stack([left[:, 1 : k + 1], left[:, k:]])
        left[:, k] = right[:, k] = middle[split]
        tets = np.concatenate([left, right])
    return np.concatenate([*done, tets])
