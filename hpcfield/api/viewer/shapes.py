"""The cortex and the coil as the page draws them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, KDTree

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.sampling import smoothed, tissue_surface, vertex_normals
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.arrays import MM, Bools, Floats, Ints
from hpcfield.coils.coil import Coil
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.frames import CentralSurface

_NEIGHBOURS = 4  # points of the basis whose mean a vertex shows
_REACH = (3 * MM, 8 * MM)  # from a vertex to those points, for dense and for sparse bases
_SPACING_SAMPLES = 1000
_FEWEST_VERTICES = 100  # that must get a value, or else the points are drawn as dots
_FOLD_ROUNDS = 30  # of smoothing, after which sulci and gyri are nearly level
_MOST_ELEMENTS = 20_000  # of a coil, that are drawn
_WEAK_DIPOLE = 0.2  # of the strongest; weaker ones are not drawn
_PLATE_MARGIN = 3 * MM


@dataclass(frozen=True, eq=False)
class Canvas:
    """What the field is painted on: a surface, or the basis's points as dots."""

    vertices: Floats  # (n, 3), m
    faces: Ints  # (m, 3); none for dots
    folds: Floats  # (n,): from -1 deep in a sulcus to 1 on a crown
    from_points: csr_array  # (n, point): takes values at the basis's points to the vertices

    @property
    def has_value(self) -> Bools:
        """Which vertices are near enough to the basis's points to show a field."""
        return np.diff(self.from_points.indptr) > 0

    @classmethod
    def of_dots(cls, points: Floats, inside: Ints) -> "Canvas":
        """Draw those points, (point, 3), whose rows are `inside` the head."""
        count = len(inside)
        entries = (np.ones(count, np.float32), (np.arange(count), inside))
        from_points = csr_array(entries, shape=(count, len(points)))
        return cls(points[inside], np.empty((0, 3), np.int32), np.zeros(count), from_points)

    @classmethod
    def of_cortex(cls, anatomy: Anatomy, points: Floats, inside: Ints) -> "Canvas":
        """Draw the head's cortex, or else dots if hardly any of it lies near the points."""
        central = CentralSurface.own(anatomy.source)
        surface = anatomy.cortex(central).surface if central else _pial_surface(anatomy)
        from_points = _nearby_means(surface.vertices, points, inside)
        canvas = cls(surface.vertices, surface.faces, _folds(surface), from_points)
        if canvas.has_value.sum() < _FEWEST_VERTICES:
            return cls.of_dots(points, inside)
        return canvas


def _pial_surface(anatomy: Anatomy) -> Surface:
    head = anatomy.head
    if isinstance(head, Head):
        return tissue_surface(head, [WHITE_MATTER, GREY_MATTER])
    return head.brain()


def _nearby_means(vertices: Floats, points: Floats, inside: Ints) -> csr_array:
    """Return the weights of the points near each vertex, which fall with the squared distance."""
    tree = KDTree(points[inside], balanced_tree=False)
    some = tree.data[:: max(1, len(inside) // _SPACING_SAMPLES)]
    spacing = np.median(tree.query(some, [2])[0])
    reach = float(np.clip(2 * spacing, *_REACH))
    distances, nearest = tree.query(vertices, _NEIGHBOURS, distance_upper_bound=reach)
    rows, ranks = np.nonzero(np.isfinite(distances))
    weights = 1 / (distances[rows, ranks] + 0.01 * MM) ** 2
    weights /= np.bincount(rows, weights)[rows]
    entries = (weights.astype(np.float32), (rows, inside[nearest[rows, ranks]]))
    return csr_array(entries, shape=(len(vertices), len(points)))


def _folds(surface: Surface) -> Floats:
    """Return how far each vertex stands out of the smoothed surface, from -1 to 1."""
    level = smoothed(surface, surface.vertices, _FOLD_ROUNDS)
    heights = np.sum((surface.vertices - level) * vertex_normals(surface), axis=1)
    return np.tanh(heights / (2 * MM))


def coil_arrays(coil: Coil) -> dict[str, Floats]:
    """Return the coil's wires as pairs of ends, its dipoles, and the triangles of a plate round it.

    Each is an array of positions, (n, 3) in m. The user takes hold of the coil by the plate.
    """
    some = slice(None, None, math.ceil(len(coil.positions) / _MOST_ELEMENTS))
    is_dipole = coil.dipoles[some]
    positions = coil.positions[some]
    middles = positions[~is_dipole]
    halves = coil.moments[some][~is_dipole] / 2
    # A segment's moment is its length times its share of the current, so many turns make it long.
    lengths = np.linalg.norm(halves, axis=1, keepdims=True)
    halves = halves * np.minimum(1, _PLATE_MARGIN / lengths.clip(1e-12))
    # Dipoles fill a whole grid, and the strong ones show where the windings are.
    strengths = np.linalg.norm(coil.moments[some], axis=1)
    is_strong = strengths >= _WEAK_DIPOLE * strengths[is_dipole].max(initial=0)
    margins = _PLATE_MARGIN * np.vstack([np.eye(3), -np.eye(3)])
    padded = (positions[:, None] + margins).reshape(-1, 3)
    return {
        "wires": np.stack([middles - halves, middles + halves], axis=1).reshape(-1, 3),
        "dipoles": positions[is_dipole & is_strong],
        "plate": padded[ConvexHull(padded).simplices].reshape(-1, 3),
    }
