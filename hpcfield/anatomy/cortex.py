"""The cortex as a sheet: its mid-surface, its place on fsaverage, and the direction across it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy import tetrahedra
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.points import into_grey_matter
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.head import SurfaceHead
from hpcfield.anatomy.surfaces.sampling import (
    interface,
    joined,
    mid_surface,
    smoothed,
    tissue_surface,
    vertex_areas,
    vertex_normals,
)
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.anatomy.triangles import area_vectors
from hpcfield.arrays import MM, Floats, Ints, blocks, unit
from hpcfield.errors import InputError
from hpcfield.kernels.threads import in_parallel, thread_count

LEFT = 0
RIGHT = 1
NO_SIDE = -1
SIDE_NAMES = ("left", "right")

_FACES = 8
_USUAL_THICKNESS = 2.5 * MM
_STEP = 0.5 * MM  # along a ray through the cortex
_STEPS = 16  # a ray that is still in grey matter after these runs along it, or through a nucleus
_SMOOTHING_ROUNDS = 3
_NORMAL_LENGTH = 3 * MM  # in a match to fsaverage, opposite normals count as twice this distance
_MATCH_REACH = 9 * MM  # a vertex with no match within this is cerebellum, or a deep nucleus


@dataclass(frozen=True, eq=False)
class Cortex:
    """The surface halfway through the cortex, with normals that point to the pial side."""

    surface: Surface
    sides: Ints  # (n,): LEFT, RIGHT or NO_SIDE
    on_sphere: Floats | None = None  # (n, 3): unit vectors on fsaverage's sphere, for either side
    estimated: bool = False  # whether it comes from the tissues, so that no file has its vertices

    @classmethod
    def of_hemispheres(
        cls, central: Sequence[Surface], spheres: Sequence[Surface] | None = None
    ) -> "Cortex":
        """Join the left and the right central surface, and their registered spheres."""
        outward = [s if s.volume >= 0 else Surface(s.vertices, s.faces[:, ::-1]) for s in central]
        sides = np.repeat([LEFT, RIGHT], [len(side.vertices) for side in central])
        if spheres is None:
            return cls(joined(outward), sides)
        return cls(joined(outward), sides, unit(joined(spheres).vertices))

    @property
    def vertices(self) -> Floats:
        """The vertices, (n, 3), in m."""
        return self.surface.vertices

    @cached_property
    def areas(self) -> Floats:
        """Each vertex's area in m², by which statistics on the surface are weighted."""
        return vertex_areas(self.surface)

    @cached_property
    def normals(self) -> Floats:
        """Unit vectors towards white matter, as `cortical_normals` has them."""
        return -vertex_normals(self.surface)

    @cached_property
    def tree(self) -> KDTree:
        """The vertices, ready for finding the nearest."""
        return KDTree(self.vertices, balanced_tree=False)

    def matched(self, template: "Cortex", carried: Floats) -> "Cortex":
        """Give each vertex the side, and the place on the sphere, of the template's nearest.

        `carried` are the template's vertices in this head, NaN where they have no place. Normals
        count too, so that the two walls of a sulcus are told apart.
        """
        assert template.on_sphere is not None
        normals = -vertex_normals(Surface(carried, template.surface.faces))
        candidates = np.hstack([carried, _NORMAL_LENGTH * normals])
        known = np.flatnonzero(np.isfinite(candidates).all(axis=1))
        own = np.hstack([self.vertices, _NORMAL_LENGTH * self.normals])
        distances, nearest = KDTree(candidates[known]).query(own, workers=thread_count())
        rows = known[nearest]
        sides = np.where(distances < _MATCH_REACH, template.sides[rows], NO_SIDE)
        return replace(self, sides=sides, on_sphere=template.on_sphere[rows])


def estimated_cortex(head: Head | SurfaceHead) -> Cortex:
    """Find the mid-cortical surface from the tissues alone.

    Each vertex of the border between white and grey matter moves outwards by half the thickness
    there. So sulci whose walls touch are kept. The cerebellum and the deep nuclei are part of it.
    """
    surface = _mid_surface_of_mesh(head) if isinstance(head, Head) else _mid_surface_of_shells(head)
    return Cortex(surface, np.full(len(surface.vertices), NO_SIDE), estimated=True)


def _mid_surface_of_mesh(head: Head) -> Surface:
    if GREY_MATTER not in head.tags:
        raise InputError(
            f"no element has tag {GREY_MATTER} (grey matter), so the head has no cortex. Give the "
            "cortex that tag."
        )
    white = interface(head, WHITE_MATTER, GREY_MATTER)
    if not len(white.faces):
        return _sunk(tissue_surface(head, [GREY_MATTER]))
    normals = unit(smoothed(white, vertex_normals(white), _SMOOTHING_ROUNDS) + 1e-30)
    shifts = _thicknesses(head, white.vertices, normals)[:, None] / 2 * normals
    vertices = white.vertices + smoothed(white, shifts, _SMOOTHING_ROUNDS)
    return Surface(into_grey_matter(head, vertices), white.faces)


def _thicknesses(head: Head, starts: Floats, directions: Floats) -> Floats:
    """How far rays from white matter run through the cortex."""
    lengths = _STEP * np.arange(1, _STEPS + 1)
    tags = np.full((len(starts), _STEPS), GREY_MATTER, head.tags.dtype)
    for steps in blocks(_STEPS, _STEPS // 2):  # Most rays end early.
        rays = np.flatnonzero((tags == GREY_MATTER).all(axis=1))
        points = starts[rays, None] + lengths[steps, None] * directions[rays, None]
        tags[rays, steps] = head.tags_at(points.reshape(-1, 3)).reshape(points.shape[:2])
    has_left = tags != GREY_MATTER
    first = has_left.argmax(axis=1)
    thicknesses = lengths[first] - _STEP / 2
    through_both_walls = tags[np.arange(len(starts)), first] == WHITE_MATTER
    thicknesses[through_both_walls] /= 2
    return np.where(has_left.any(axis=1), thicknesses, _USUAL_THICKNESS)


def _mid_surface_of_shells(head: SurfaceHead) -> Surface:
    grey = [row for row, shell in enumerate(head.shells) if shell.grey_matter]
    pairs = zip(head.shells, head.parents, strict=True)
    white = [shell.surface for shell, parent in pairs if parent in grey]
    if not white:
        return _sunk(head.brain())
    return mid_surface(joined(white), joined([head.shells[row].surface for row in grey]))


def _sunk(pial: Surface) -> Surface:
    """The mid-surface of a brain that is one tissue."""
    return Surface(pial.vertices - _USUAL_THICKNESS / 2 * vertex_normals(pial), pial.faces)


def cortical_normals(head: Head, points: Floats) -> Floats:
    """Unit vectors from the pial side towards white matter; NaN in a head without grey matter."""
    return GreyBoundary(head).normals_at(points)


class GreyBoundary:
    """The faces of grey matter's boundary, which all point from the pial side to white matter."""

    def __init__(self, head: Head) -> None:
        grey = head.tets.compress(head.tags == GREY_MATTER, axis=0)
        near = tetrahedra.used_nodes(grey, len(head.nodes))
        white = head.tets.compress(head.tags == WHITE_MATTER, axis=0)
        shared = sum(near.take(corner).astype(np.int8) for corner in white.T)
        brain = np.concatenate([grey, white.compress(shared >= 3, axis=0)])
        across = tetrahedra.neighbours(brain, len(head.nodes))[: len(grey)]
        owner, side = np.nonzero((across == tetrahedra.OUTSIDE) | (across >= len(grey)))
        faces = grey[owner[:, None], tetrahedra.FACES[side]]
        corners = head.nodes.take(faces, axis=0)
        self._inward = area_vectors(corners) * np.where(across[owner, side] >= 0, 1, -1)[:, None]
        centres = tetrahedra.centroids_of(head.nodes, faces)
        self._tree = KDTree(centres, balanced_tree=False, compact_nodes=False)

    def normals_at(self, points: Floats) -> Floats:
        """Average the normals of the nearest faces, by area and nearness; NaN without faces."""
        if not len(self._inward):
            return np.full(points.shape, np.nan)
        normals = np.empty_like(points)

        def average(start: int, stop: int) -> None:
            distances, faces = self._tree.query(points[start:stop], min(_FACES, len(self._inward)))
            nearness = 1 / (distances + MM / 2) ** 2
            normals[start:stop] = np.einsum("pf,pfx->px", nearness, self._inward[faces])

        in_parallel(average, len(points), 16384)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)


def field_quantities(field: Floats, normals: Floats | None) -> dict[str, Floats]:
    """The vector and its magnitude; with normals, the parts along them and across them."""
    found = {"vector": field, "magnitude": np.linalg.norm(field, axis=1)}
    if normals is not None:
        found["normal"] = np.sum(field * normals, axis=1)
        found["tangential"] = np.linalg.norm(field - found["normal"][:, None] * normals, axis=1)
    return found
