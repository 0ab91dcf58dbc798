"""A head given as closed surfaces, each with a conductivity inside and outside."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.surfaces.closed import Surface, closed_pieces, encloses, place
from hpcfield.anatomy.surfaces.crossings import crossings
from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.anatomy.surfaces.refinement import MAX_FACETS
from hpcfield.anatomy.surfaces.sampling import joined
from hpcfield.anatomy.tissues import MAX_CONDUCTIVITY
from hpcfield.arrays import MM, Bools, Floats
from hpcfield.errors import InputError, errors_at, suggest
from hpcfield.kernels.ordering import spatial_order

MAX_PIECES = 1000
_EXTENT = (30 * MM, 1000 * MM)
_FINEST_LATTICE = 20_000_000  # points tried for the default ones


@dataclass(frozen=True, eq=False)
class Shell:
    """A named surface between two conductivities, in S/m; 0 is air."""

    name: str
    surface: Surface
    inside: float
    outside: float
    grey_matter: bool = False  # whether that is what lies just inside


@dataclass(frozen=True, eq=False)
class SurfaceHead:
    """Connected shells that do not cross, with outward normals. The first holds all the others."""

    shells: tuple[Shell, ...]  # by falling volume
    parents: tuple[int, ...]  # the smallest shell round each; -1 for the first
    notes: tuple[str, ...] = ()  # what the checks found and could put right

    @cached_property
    def scalp(self) -> Scalp:
        """The outermost shell."""
        return Scalp(self.shells[0].surface.vertices, self.shells[0].surface.faces)

    @property
    def facets(self) -> Facets:
        """The triangles of all shells across which the conductivity jumps."""
        shells = [shell for shell in self.shells if shell.inside != shell.outside]
        counts = [len(shell.surface.faces) for shell in shells]
        return Facets(
            np.concatenate([shell.surface.corners for shell in shells]),
            np.repeat([float(shell.inside) for shell in shells], counts),
            np.repeat([float(shell.outside) for shell in shells], counts),
        )

    def surface(self, name: str) -> Surface:
        """All the pieces of that name as one surface."""
        pieces = [shell.surface for shell in self.shells if shell.name == name]
        if not pieces:
            names = dict.fromkeys(shell.name for shell in self.shells)
            raise InputError(f"the head has no surface '{name}'. {suggest(name, names)}")
        return joined(pieces)

    def conductivity_at(self, points: Floats) -> Floats:
        """Return the conductivity at points, (n, 3), in S/m. It is 0 in air."""
        conductivity = np.zeros(len(points))
        for shell in self.shells:
            conductivity[encloses(shell.surface, points)] = shell.inside
        return conductivity

    def contains(self, points: Floats) -> Bools:
        """Tell which points, (n, 3), lie in tissue and not in air."""
        return self.conductivity_at(points) > 0

    def default_points(self, count: int) -> Floats:
        """About `count` points of a lattice: in grey matter, or else the innermost compartment."""
        chosen = self._cortical()
        holes = [k for k, parent in enumerate(self.parents) if parent in chosen]
        volume = sum(self.shells[k].surface.volume for k in chosen)
        volume -= sum(self.shells[k].surface.volume for k in holes)
        vertices = np.concatenate([self.shells[k].surface.vertices for k in chosen])
        low = vertices.min(axis=0)
        size = np.ptp(vertices, axis=0)
        step = np.cbrt(max(volume / count, size.prod() / _FINEST_LATTICE))
        lattice = low + step * (np.indices(tuple(np.ceil(size / step).astype(int))).T + 0.5)
        points = lattice.reshape(-1, 3)
        kept: Bools = np.zeros(len(points), np.bool_)
        for k in sorted({*chosen, *holes}):
            kept[encloses(self.shells[k].surface, points)] = k in chosen
        return points[kept][spatial_order(points[kept])] if kept.any() else points[kept]

    def brain(self) -> Surface:
        """The surface round the default points."""
        return self.surface(self.shells[self._cortical()[0]].name)

    def _cortical(self) -> list[int]:
        return [k for k, shell in enumerate(self.shells) if shell.grey_matter] or self._innermost()

    def _innermost(self) -> list[int]:
        """The conducting shells that lie within the most others."""
        depths: list[int] = []
        for parent in self.parents:
            depths.append(depths[parent] + 1 if parent >= 0 else 0)
        conducting = [k for k, shell in enumerate(self.shells) if shell.inside > 0]
        deepest = max(depths[k] for k in conducting)
        return [k for k in conducting if depths[k] == deepest]


def make_surface_head(given: Sequence[Shell]) -> SurfaceHead:
    """Check surfaces in any order and of any orientation, and find how they nest."""
    if not given:
        raise InputError("the head has no surface. Give at least the scalp.")
    if (count := sum(len(shell.surface.faces) for shell in given)) > MAX_FACETS:
        raise InputError(
            f"the surfaces have {count:,} triangles, over the limit of {MAX_FACETS:,}. "
            "Decimate them."
        )
    shells = []
    notes = []
    for shell in given:
        with errors_at(f"surface '{shell.name}'"):
            _check_conductivities(shell)
            pieces, turned = closed_pieces(shell.surface)
        shells += [replace(shell, surface=piece) for piece in pieces]
        if turned:
            notes.append(f"{turned} triangles of '{shell.name}' faced inwards and were turned.")
    if len(shells) > MAX_PIECES:
        raise InputError(
            f"the surfaces fall into {len(shells):,} pieces, over the limit of {MAX_PIECES:,}. "
            "Remove the small ones in a mesh editor."
        )
    shells.sort(key=lambda shell: -shell.surface.volume)
    _check_units(shells[0])
    notes += _check_crossings(shells)
    probes = np.array([shell.surface.vertices[0] for shell in shells])
    parents = np.full(len(shells), -1)
    for k, shell in enumerate(shells):
        parents[k + 1 :][encloses(shell.surface, probes[k + 1 :])] = k
    _check_nesting(shells, parents.tolist())
    return SurfaceHead(tuple(shells), tuple(parents.tolist()), tuple(notes))


def _check_conductivities(shell: Shell) -> None:
    for side, value in (("inside", shell.inside), ("outside", shell.outside)):
        if not 0 <= value <= MAX_CONDUCTIVITY:
            raise InputError(
                f"the conductivity {side} is {value:g}. Give it in S/m, from 0 (air) to "
                f"{MAX_CONDUCTIVITY:g}."
            )


def _check_units(largest: Shell) -> None:
    extent = float(np.ptp(largest.surface.vertices, axis=0).max())
    if not _EXTENT[0] <= extent <= _EXTENT[1]:
        raise InputError(
            f"surface '{largest.name}', the largest, spans {extent / MM:.3g} mm, outside "
            f"{_EXTENT[0] / MM:g} to {_EXTENT[1] / MM:g} mm. Set `unit` to that of the files."
        )


def _check_crossings(shells: list[Shell]) -> list[str]:
    """Refuse surfaces that cross. Cortical surfaces often cross themselves a little: note that."""
    owners, centres = crossings([shell.surface for shell in shells])
    mutual = np.flatnonzero(owners[:, 0] != owners[:, 1])
    if len(mutual):
        one, other = (shells[k].name for k in owners[mutual[0]])
        crossed = f"surface '{other}'" if other != one else "another of its own pieces"
        raise InputError(
            f"surface '{one}' crosses or touches {crossed} at {place(centres[mutual[0]])}. Check "
            "that they are in the same coordinates, and move them apart; tissues that touch need "
            "a tetrahedral mesh."
        )
    return [
        f"'{shells[k].name}' crosses itself in {count} triangles, the first at "
        f"{place(centres[first])}; fields near them are unreliable."
        for k, first, count in zip(
            *np.unique(owners[:, 0], return_index=True, return_counts=True), strict=True
        )
    ]


def _check_nesting(shells: list[Shell], parents: list[int]) -> None:
    scalp = shells[0]
    if scalp.outside != 0 or scalp.inside == 0:
        raise InputError(
            f"surface '{scalp.name}' is the outermost, but has {scalp.inside:g} S/m inside and "
            f"{scalp.outside:g} outside. Give it tissue inside and 0 outside, or add the scalp."
        )
    for shell, parent in zip(shells[1:], parents[1:], strict=True):
        if parent < 0:
            raise InputError(
                f"surface '{shell.name}' lies outside '{scalp.name}', at "
                f"{place(shell.surface.vertices[0])}. Check that they are in the same coordinates, "
                "and remove stray pieces."
            )
        around = shells[parent]
        if not math.isclose(shell.outside, around.inside):
            raise InputError(
                f"surface '{shell.name}' has {shell.outside:g} S/m outside, but lies in "
                f"'{around.name}', which has {around.inside:g} inside. Make the two equal."
            )
        if shell.outside == 0:
            raise InputError(
                f"surface '{shell.name}' floats in the air inside '{around.name}'. Remove it, or "
                "give the air a small conductivity such as 1e-4."
            )
