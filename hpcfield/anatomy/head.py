"""A tetrahedral mesh as it was read, and the checked head that solvers take."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.locating import ElementFinder
from hpcfield.anatomy.scalp import Scalp, outer_surface
from hpcfield.anatomy.tissues import (
    conductivities_after_renumbering,
    element_conductivity,
    unused_conductivities,
)
from hpcfield.arrays import MM, Bools, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.kernels.ordering import spatial_order, taken
from hpcfield.kernels.threads import side_by_side

MAX_TETRAHEDRA = 100_000_000  # keeps every index within 32 bits
_EXTENT = (30 * MM, 1000 * MM)
_FLAT = 1e-9  # volume over longest edge cubed
# The potential is computed to about 1e-6 V, so it has no usable gradient in smaller elements.
_LEAST_VOLUME = 3e-6 * MM**3
_LEAST_HEIGHT = 5e-4 * MM


@dataclass(frozen=True, eq=False)
class Mesh:
    """Tagged tetrahedra, unchecked."""

    nodes: Floats  # (n, 3), m
    tets: Ints  # (m, 4), zero-based rows of nodes
    tags: Ints  # (m,)
    numbers: Ints | None = None  # (m,), what the file calls each tetrahedron
    _: KW_ONLY
    notes: tuple[str, ...] = ()  # what the reader has to warn of
    renumbered: Mapping[int, int] = field(default_factory=dict)  # tags, by the file's own numbers


@dataclass(frozen=True, eq=False)
class Head:
    """One connected conductor, numbered so that neighbours are close in memory."""

    nodes: Floats  # (n, 3), m
    tets: Ints  # (m, 4) int32, all of positive volume
    tags: Ints  # (m,)
    conductivity: Floats  # (m,), or symmetric tensors (m, 3, 3); S/m
    scalp: Scalp
    notes: tuple[str, ...] = ()  # what the checks found and could put right

    @cached_property
    def holders(self) -> ElementFinder:
        """The function that gives the tetrahedron which holds each point, or OUTSIDE."""
        return ElementFinder(self.nodes, self.tets)

    def corners_by_node(self) -> tuple[Ints, Ints]:
        """Return the places in `tets` at which each node stands, as `group_by` gives them.

        They are too large to keep, so only the first caller gets those that the checks have found.
        """
        found = vars(self).pop("_checked_corners", None)
        return found or tetrahedra.group_by(self.tets, len(self.nodes))

    def contains(self, points: Floats) -> Bools:
        """Tell which points lie in the head."""
        return self.holders(points) != tetrahedra.OUTSIDE

    def tags_at(self, points: Floats) -> Ints:
        """Return the tissue's tag at each point, or 0 in air."""
        holders = self.holders(points)
        return np.where(holders == tetrahedra.OUTSIDE, 0, self.tags[holders])

    def field_elements(self, points: Floats) -> Ints:
        """Return the tetrahedron whose field each point takes, or OUTSIDE.

        That is the one which holds the point. If it is too small or thin to resolve a field, it is
        the nearest one of the same tissue that is not.
        """
        holders = self.holders(points)
        inside = np.flatnonzero(holders != tetrahedra.OUTSIDE)
        unresolved = inside[~self._resolves(holders[inside])]
        tags = self.tags[holders[unresolved]]
        for tag in np.unique(tags):
            rows = unresolved[tags == tag]
            others = np.flatnonzero(self.tags == tag)
            others = others[self._resolves(others)]
            if len(others):
                centres = tetrahedra.centroids_of(self.nodes, self.tets[others])
                tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
                holders[rows] = others[tree.query(points[rows])[1]]
        return holders

    def _resolves(self, rows: Ints) -> Bools:
        heights = tetrahedra.least_heights(self.nodes, self.tets[rows])
        return (self.volumes(rows) > _LEAST_VOLUME) & (heights > _LEAST_HEIGHT)

    def volumes(self, rows: Ints | slice) -> Floats:
        """Return the volumes of some tetrahedra, in m³."""
        return tetrahedra.signed_volumes(self.nodes, self.tets[rows])

    def part(self, chosen: Bools) -> "Head":
        """Return some of the tetrahedra, with all the nodes."""
        if chosen.all():
            return self
        tets = self.tets.compress(chosen, axis=0)
        return replace(
            self, tets=tets, tags=self.tags[chosen], conductivity=self.conductivity[chosen]
        )


def make_head(mesh: Mesh, conductivities: Mapping[int, float] | None = None) -> Head:
    """Check a mesh, renumber it and find its scalp. `conductivities` override the defaults."""
    numbers = np.arange(1, len(mesh.tets) + 1) if mesh.numbers is None else mesh.numbers
    used = tetrahedra.used_nodes(mesh.tets, len(mesh.nodes))
    nodes = mesh.nodes.compress(used, axis=0)
    _check_units(nodes)
    node_order = spatial_order(nodes)
    nodes = taken(nodes, node_order).astype(np.float64, copy=False)
    new_row = np.empty(len(used), np.int32)
    new_row[np.flatnonzero(used)[node_order]] = np.arange(len(nodes))
    tets: Ints = taken(new_row, mesh.tets)
    order = tetrahedra.group_by(reduce(np.minimum, tets.T), len(nodes))[1]
    tets, tags, numbers = taken(tets, order), taken(mesh.tags, order), taken(numbers, order)

    given, notes = conductivities_after_renumbering(conductivities or {}, mesh.renumbered)
    tets = _oriented(nodes, tets, numbers)
    around, piece, conductivity = side_by_side(
        lambda: tetrahedra.group_by(tets, len(nodes)),
        lambda: tetrahedra.pieces(tets, len(nodes)),
        lambda: element_conductivity(tags, given),
    )
    across = tetrahedra.neighbours(tets, len(nodes), around)
    _check_connections(nodes, tets, numbers, across, piece)
    notes = [*mesh.notes, *notes, *unused_conductivities(tags, given)]
    if not used.all():
        notes.append(f"{np.sum(~used)} loose nodes belong to no tetrahedron and were left out.")
    owner, side = np.divmod(np.flatnonzero(across == tetrahedra.OUTSIDE), 4)
    scalp = outer_surface(nodes, tets[owner[:, None], tetrahedra.FACES[side]])
    head = Head(nodes, tets, tags, conductivity, scalp, tuple(notes))
    vars(head)["_checked_corners"] = around
    return head


def _check_units(nodes: Floats) -> None:
    if not np.isfinite(nodes).all():
        raise InputError("a node has a coordinate that is not a number. Mesh the head again.")
    extent = float(max(np.ptp(axis) for axis in nodes.T))
    if not _EXTENT[0] <= extent <= _EXTENT[1]:
        guess = "metres" if extent < MM else "centimetres" if extent < 1 else "micrometres"
        raise InputError(
            f"the mesh spans {extent / MM:.3g} mm, outside {_EXTENT[0] / MM:g} to "
            f"{_EXTENT[1] / MM:g} mm, so its unit may be {guess}. Scale it to millimetres."
        )


def _describe(nodes: Floats, tets: Ints, numbers: Ints, rows: Ints) -> str:
    first = rows[np.argmin(numbers[rows])]
    x, y, z = nodes[tets[first]].mean(axis=0) / MM
    others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
    return f"element {numbers[first]} at ({x:.1f}, {y:.1f}, {z:.1f}) mm{others}"


def _oriented(nodes: Floats, tets: Ints, numbers: Ints) -> Ints:
    """Positive tetrahedra. A mesh that is negative throughout just follows another convention."""
    volumes, shapes = tetrahedra.volumes_and_shapes(nodes, tets)
    negative = np.count_nonzero(volumes < 0) > len(tets) / 2
    for defect, cause in (
        (shapes < _FLAT, "flat, without volume"),
        ((volumes < 0) != negative, "inverted"),
    ):
        if defect.any():
            where = _describe(nodes, tets, numbers, np.flatnonzero(defect))
            raise InputError(f"{where}: {cause}. Repair the mesh there, or mesh the head again.")
    return np.ascontiguousarray(tets[:, [0, 1, 3, 2]]) if negative else tets


def _check_connections(nodes: Floats, tets: Ints, numbers: Ints, across: Ints, piece: Ints) -> None:
    if across.min() == tetrahedra.OVERLAP:
        overlapping = np.unique(np.flatnonzero(across == tetrahedra.OVERLAP) // 4)
        raise InputError(
            f"{_describe(nodes, tets, numbers, overlapping)}: elements overlap or stand twice. "
            "Remove the duplicates, or mesh the head again."
        )
    if piece.any():
        stray = np.flatnonzero(piece[tets[:, 0]] != np.bincount(piece).argmax())
        raise InputError(
            f"{_describe(nodes, tets, numbers, stray)}: not connected to the rest; the mesh has "
            f"{len(np.unique(piece))} separate pieces. Remove the stray ones, or merge the "
            "coincident nodes where they should touch."
        )
