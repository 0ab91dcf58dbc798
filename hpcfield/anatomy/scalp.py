"""The outer surface of a head, and coils placed on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import ConvexHull, KDTree

from hpcfield.anatomy.distance import DistanceGrid, closest_points, distance_grid
from hpcfield.anatomy.tetrahedra import centroids_of, pieces
from hpcfield.anatomy.triangles import area_vectors, with_own_vertices
from hpcfield.arrays import MM, Floats, Ints, blocks, unit
from hpcfield.coils.coil import Coil
from hpcfield.coils.poses import Poses, are_tracked, oriented
from hpcfield.conventions import NORMAL_RADIUS_MM
from hpcfield.errors import InputError
from hpcfield.kernels.threads import in_parallel

NORMAL_RADIUS = NORMAL_RADIUS_MM * MM
_CANDIDATES = 24  # triangles tried for a point's projection
_PIECE = 256  # points


@dataclass(frozen=True, eq=False)
class Scalp:
    """A closed surface with outward normals."""

    vertices: Floats  # (n, 3), m
    faces: Ints  # (m, 3)

    @cached_property
    def distance(self) -> DistanceGrid:
        """The signed distance to the surface, which is positive outside."""
        return distance_grid(self.vertices, self.faces)

    @cached_property
    def area_vectors(self) -> Floats:
        """Each face's normal times its area."""
        return area_vectors(self.vertices[self.faces])

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(centroids_of(self.vertices, self.faces), balanced_tree=False)

    def prepare(self) -> None:
        """Find now what placing coils needs, unless that is done."""
        _ = self._centres, self._hull

    def project(self, points: Floats) -> Floats:
        """Return the closest points of the surface."""
        return self.closest(points)[0]

    def closest(self, points: Floats) -> tuple[Floats, Ints]:
        """Return the closest points of the surface, and the rows of the faces that hold them."""
        count = min(_CANDIDATES, len(self.faces))
        projected = np.empty((len(points), 3))
        holders = np.empty(len(points), np.intp)

        def find(start: int, stop: int) -> None:
            rows = slice(start, stop)
            candidates = self._centres.query(points[rows], count)[1].reshape(-1, count)
            corners = self.vertices.take(self.faces.take(candidates.ravel(), axis=0), axis=0)
            feet = closest_points(corners, np.repeat(points[rows], count, axis=0))
            feet = feet.reshape(-1, count, 3)
            best = np.linalg.norm(feet - points[rows, None], axis=2).argmin(axis=1)
            each = np.arange(len(feet))
            projected[rows] = feet[each, best]
            holders[rows] = candidates[each, best]

        in_parallel(find, len(points), _PIECE)
        return projected, holders

    def normals(self, points: Floats, radius: float = NORMAL_RADIUS) -> Floats:
        """Outward normals at points of the surface, averaged by area over a radius.

        Faces fade out towards the rim, so the normal turns smoothly as the point moves.
        """
        normals = np.empty((len(points), 3))

        def average(start: int, stop: int) -> None:
            rows = slice(start, stop)
            pairs = KDTree(points[rows]).sparse_distance_matrix(
                self._centres, radius, output_type="ndarray"
            )
            weights = coo_array(
                (1 - (pairs["v"] / radius) ** 4, (pairs["i"], pairs["j"])),
                shape=(stop - start, len(self.faces)),
            )
            nearest = self.area_vectors[self._centres.query(points[rows])[1]]
            normals[rows] = weights @ self.area_vectors + 1e-9 * nearest

        in_parallel(average, len(points), _PIECE)
        return unit(normals)

    def place(
        self, points: Floats, angles: Floats, distances: Floats, radius: float = NORMAL_RADIUS
    ) -> Floats:
        """Pose matrices of coils that lie flat, `distances` above the scalp closest to `points`."""
        sites = self.project(points)
        normals = self.normals(sites, radius)
        return oriented(sites + distances[:, None] * normals, normals, angles)

    def lifts(self, body: Floats, matrices: Floats, gaps: Floats | float) -> Floats:
        """How far each pose must back off along its axis for `body` to keep a gap to the scalp."""
        return self.distance.lifts(body, matrices, gaps)

    def depths(self, matrices: Floats) -> Floats:
        """How far the whole surface lies beyond the xy plane of each pose."""
        axes = matrices[:, :3, 2]
        nearest = [(axes[rows] @ self._hull.T).min(axis=1) for rows in blocks(len(axes), 256)]
        return np.concatenate([[], *nearest]) - np.sum(axes * matrices[:, :3, 3], axis=1)

    @cached_property
    def _hull(self) -> Floats:
        return self.vertices[ConvexHull(self.vertices).vertices]

    def clearances(self, coil: Coil, poses: Poses) -> Floats:
        """The gap between windings and scalp at each pose. Windings in the head are an error."""
        tracked = are_tracked(poses.matrices)
        gaps = np.full(len(poses.names), np.nan)
        gaps[tracked] = self.distance.least(coil.positions, poses.matrices[tracked])
        if (gaps < 0).any():
            row = np.argmax(gaps < 0)
            raise InputError(
                f"{poses.places[row]}: the windings of {coil.name} reach {-gaps[row] / MM:.1f} mm "
                f"into the head (as at {np.sum(gaps < 0)} of {len(gaps)} poses). Move the coil "
                "outwards, and check that the pose is in this head's frame with z into the head."
            )
        return gaps

    def offset_samples(self, height: float, count: int) -> Floats:
        """Up to `count` points about `height` above the surface, or below it if negative."""
        samples = self.sample(count, np.random.default_rng(0))
        points = samples + height * self.distance.gradient(samples, max(abs(height) / 3, 2 * MM))
        return points[self.distance(points) / height > 0.6]  # not in folds and thin parts

    def covering(self) -> Floats:
        """The vertices, and points about 2 mm apart all over the faces."""
        count = int(np.linalg.norm(self.area_vectors, axis=1).sum() / (2 * MM) ** 2)
        spread = [self.sample(min(count, 10**6), np.random.default_rng(0))] if count else []
        return np.vstack([self.vertices, *spread])

    @cached_property
    def _shares(self) -> Floats:
        """Of the area, up to and with each face."""
        areas = np.linalg.norm(self.area_vectors, axis=1).cumsum()
        return areas / areas[-1]

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Random points, uniform by area."""
        faces = self.faces[self._shares.searchsorted(rng.random(count), "right")]
        return np.einsum("nc,ncx->nx", rng.dirichlet(np.ones(3), count), self.vertices[faces])


def outer_surface(nodes: Floats, boundary: Ints) -> Scalp:
    """The piece of a mesh's boundary that encloses the most: not the walls of air cavities."""
    piece = pieces(np.ascontiguousarray(boundary), len(nodes))[boundary[:, 0]]
    enclosed = np.bincount(piece, weights=np.linalg.det(nodes[boundary] - nodes[0]))
    return Scalp(*with_own_vertices(nodes, boundary[piece == enclosed.argmax()]))
