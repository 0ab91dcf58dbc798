"""Distances to a closed triangle surface."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from hpcfield.arrays import MM, Bools, Floats, Ints, unit
from hpcfield.kernels.jit import inlined, kernel
from hpcfield.kernels.ordering import spatial_order
from hpcfield.kernels.simd import lane
from hpcfield.kernels.threads import in_parallel
from hpcfield.kernels.xyz import dot, lower, packed, put, upper, vector, xyz

_CELLS = 112  # along the longest side: 2 mm for a head
_RUN = 12  # neighbouring points of a body, of which the first tells whether the others can matter
_SLOPE, _SLACK = 1.1, 0.3  # the distance changes by at most so much per cell, plus so many cells
_LEAST_LIFT = 0.05 * MM
_MOST_LIFT = 500 * MM
_CAUTION = 0.7  # of a point's depth, by which to lift at once: deep ones are known only roughly
_MARGIN = 8  # cells
_UNREACHED = 2**16 - 1  # the square of a distance in cells
_BAND = 2.5  # cells from the surface within which distances are exact


@dataclass(frozen=True, eq=False)
class DistanceGrid:
    """Signed distance, positive outside: good to about 0.2 mm near a head and 1 mm far from it."""

    origin: Floats  # (3,), m
    step: float  # m
    values: Floats  # (nx, ny, nz), cells

    def __call__(self, points: Floats) -> Floats:
        """The distance of each point, (n, 3)."""
        cells = packed(points - self.origin) / self.step
        found = np.empty(len(points))
        in_parallel(_distances, len(points), 65536, self.values, cells, found)
        return found * self.step

    def gradient(self, points: Floats, span: float) -> Floats:
        """The outward direction at points, from differences over ± span."""
        steps = span * np.eye(3)
        return unit(np.column_stack([self(points + s) - self(points - s) for s in steps]) + 1e-30)

    def least(self, points: Floats, matrices: Floats) -> Floats:
        """For each pose, (n, 4, 4), the least distance of the points that it moves."""
        least = np.empty(len(matrices))
        given = self._in_cells(points, matrices)
        in_parallel(_least, len(least), 1 + 65536 // len(points), self.values, *given, least)
        return least * self.step

    def lifts(self, points: Floats, matrices: Floats, gaps: Floats | float) -> Floats:
        """How far each pose must back off along its axis for the points to keep a gap, or inf."""
        lifts = np.zeros(len(matrices))
        given = self._in_cells(points, matrices)
        wanted = (lifts + gaps) / self.step
        piece = 1 + 65536 // len(points)
        in_parallel(_lifts, len(lifts), piece, self.values, *given, wanted, self.step, lifts)
        return lifts

    def _in_cells(self, points: Floats, matrices: Floats) -> tuple[Floats, Floats, Floats]:
        """The points in runs, by how much each may be nearer than its run's first, and the maps."""
        to_cells = packed(matrices[:, :3].transpose(0, 2, 1) / self.step)
        to_cells[:, 3] -= self.origin / self.step
        body = points[spatial_order(points)].astype(np.float64)
        apart = np.linalg.norm(body - body[::_RUN].repeat(_RUN, 0)[: len(body)], axis=1)
        return body, _SLOPE * apart / self.step + _SLACK, to_cells


def distance_grid(vertices: Floats, faces: Ints) -> DistanceGrid:
    """Return the distances to a closed surface.

    The last few grids are cached. A head and its stores have the same scalp but for rounding, and
    so share one.
    """
    return _grid_of(vertices.astype(np.float32).tobytes(), faces.astype(np.int32).tobytes())


@lru_cache(maxsize=4)
def _grid_of(vertex_bytes: bytes, face_bytes: bytes) -> DistanceGrid:
    vertices = np.frombuffer(vertex_bytes, np.float32).reshape(-1, 3).astype(np.float64)
    faces = np.frombuffer(face_bytes, np.int32).reshape(-1, 3)
    size = np.ptp(vertices, axis=0)
    step = float(size.max()) / _CELLS
    # Irrational offsets keep the grid's columns off the edges of regular meshes.
    origin = vertices.min(axis=0) - step * (_MARGIN + np.sqrt([0.02, 0.03, 0.05]))
    shape = tuple((size / step).astype(int) + 2 * _MARGIN + 2)
    near = np.full(shape, np.inf, np.float32)
    crossings = np.zeros(shape, np.int8)
    triangles = ((vertices - origin) / step)[faces]
    centres = triangles.mean(axis=1)
    radii = np.linalg.norm(triangles - centres[:, None], axis=2).max(axis=1)
    ends = triangles.min(axis=1) - _BAND, triangles.max(axis=1) + _BAND
    boxes = np.stack(ends, axis=1).astype(np.int64) + 1
    in_parallel(_rasterise, shape[0], 16, triangles, boxes, centres, radii, near, crossings)
    # The nearest of the cells within half a cell of the surface lies about a third too near.
    far = np.maximum(distances_to(near <= 0.5) + 0.3, _BAND)
    sign = 1 - 2 * (np.cumsum(crossings, axis=2, dtype=np.int8) & 1)
    return DistanceGrid(origin, step, (sign * np.where(near <= _BAND, near, far)).astype("f4"))


def distances_to(marked: Bools) -> Floats:
    """Return each cell's distance to the nearest marked one of a grid of up to 140 cells a side.

    For so small a grid, this is over twice as fast as SciPy's `distance_transform_edt`.
    """
    squares = np.where(marked, np.uint16(0), np.uint16(_UNREACHED))
    for _ in range(3):
        spread = squares.copy()
        in_parallel(_spread_along_rows, len(squares), 16, squares, spread)
        squares = np.ascontiguousarray(spread.transpose(1, 2, 0))
    return np.sqrt(squares, dtype=np.float64)


@kernel
def _spread_along_rows(start: int, stop: int, squares: Ints, spread: Ints) -> None:
    for i in range(start, stop):
        for other in range(squares.shape[1]):
            given = squares[i, other]
            for j in range(squares.shape[1]):
                found = spread[i, j]
                apart = np.uint16((j - other) ** 2)
                ceiling = np.uint16(_UNREACHED - apart)
                for k in range(len(given)):
                    found[k] = min(found[k], np.uint16(min(given[k], ceiling) + apart))


def closest_points(triangles: Floats, points: Floats) -> Floats:
    """The point of each triangle, (n, 3, 3), that is closest to the matching point, (n, 3)."""
    closest = np.empty((len(points), 3))
    _closest_each(packed(triangles), packed(points), closest)
    return closest


@kernel
def _closest_each(triangles: Floats, points: Floats, closest: Floats) -> None:
    for i in range(len(points)):
        put(closest, i, xyz(points, i) + _offset(triangles, i, xyz(points, i)))


@inlined
def _offset(triangles: Floats, t: int, point: Any) -> Any:
    """From a point to the closest one of triangle t: in its plane, or else on an edge."""
    a = xyz(triangles, 3 * t) - point
    b = xyz(triangles, 3 * t + 1) - point
    c = xyz(triangles, 3 * t + 2) - point
    u, v = b - a, c - a
    uu, uv, vv, au, av = dot(u, u), dot(u, v), dot(v, v), dot(a, u), dot(a, v)
    s, r, area = uv * av - vv * au, uv * au - uu * av, uu * vv - uv * uv
    if s >= 0 and r >= 0 and s + r < area:
        return a + s / area * u + r / area * v
    best = a
    for corner, edge in ((a, u), (a, v), (b, c - b)):
        foot = corner + min(max(-dot(corner, edge) / dot(edge, edge), 0.0), 1.0) * edge
        if dot(foot, foot) < dot(best, best):
            best = foot
    return best


@kernel
def _rasterise(
    start: int, stop: int, triangles: Floats, boxes: Ints, centres: Floats, radii: Floats,
    near: Floats, crossings: Ints,
) -> None:  # fmt: skip
    """Distances of the cells near each triangle, and where columns along z pass through it."""
    for t in range(len(triangles)):
        for i in range(max(boxes[t, 0, 0], start), min(boxes[t, 1, 0], stop)):
            for j in range(boxes[t, 0, 1], boxes[t, 1, 1]):
                for k in range(boxes[t, 0, 2], boxes[t, 1, 2]):
                    apart = xyz(centres, t) - vector(i, j, k)
                    known = np.float64(near[i, j, k])
                    reach = min(known, _BAND) + radii[t]
                    if dot(apart, apart) <= reach * reach:
                        offset = _offset(triangles, t, vector(i, j, k))
                        near[i, j, k] = min(known, np.sqrt(dot(offset, offset)))
                total = height = 0.0
                votes = 0
                for corner in range(3):
                    p, q = (corner + 1) % 3, (corner + 2) % 3
                    weight = (triangles[t, p, 0] - i) * (triangles[t, q, 1] - j)
                    weight -= (triangles[t, p, 1] - j) * (triangles[t, q, 0] - i)
                    total += weight
                    height += weight * triangles[t, corner, 2]
                    votes += 1 if weight > 0 else -1 if weight < 0 else 0
                if abs(votes) == 3:
                    crossings[i, j, int(height / total) + 1] += 1


@kernel
def _distances(start: int, stop: int, grid: Floats, points: Floats, found: Floats) -> None:
    for p in range(start, stop):
        found[p] = _distance(grid, xyz(points, p))


@kernel
def _least(
    start: int, stop: int, grid: Floats, points: Floats, margins: Floats, maps: Floats,
    least: Floats,
) -> None:  # fmt: skip
    """The first round takes only the runs' first points, which brings the least near its end."""
    for pose in range(start, stop):
        found = np.inf
        at_first = 0.0
        for stride in (_RUN, 1):
            for p in range(0, len(points), stride):
                if p % _RUN and at_first - margins[p] >= found:
                    continue
                distance = _distance(grid, _moved(maps, pose, xyz(points, p)))
                at_first = at_first if p % _RUN else distance
                found = min(found, distance)
        least[pose] = found


@kernel
def _lifts(
    start: int, stop: int, grid: Floats, points: Floats, margins: Floats, maps: Floats,
    gaps: Floats, step: float, lifts: Floats,
) -> None:  # fmt: skip
    """Lift for one run of points after another. Each is left alone up to a lift where it is `safe`.

    The first round takes only the runs' first points, which brings the lift near its end.
    """
    safe = np.empty(len(points))
    safe_runs = np.empty(-(-len(points) // _RUN))
    for pose in range(start, stop):
        for run in range(len(safe_runs)):
            safe_runs[run] = -1
        for p in range(len(points)):
            safe[p] = -1
        axis = xyz(maps, 4 * pose + 2)
        lift, before, length = 0.0, -1.0, 1
        while before < lift < np.inf:
            before = lift if length == _RUN else -1.0
            for run in range(len(safe_runs)):
                if safe_runs[run] >= lift:
                    continue
                first = run * _RUN
                end = min(first + _RUN, len(points))
                for p in range(first, min(first + length, end)):
                    if safe[p] >= lift and p > first:
                        continue
                    point = _moved(maps, pose, xyz(points, p))
                    room = _distance(grid, point - lift * axis) - gaps[pose]
                    while room < 0 and lift < np.inf:
                        lift += max(-_CAUTION * room * step, _LEAST_LIFT)
                        lift = lift if lift < _MOST_LIFT else np.inf
                        room = _distance(grid, point - lift * axis) - gaps[pose]
                    safe[p] = lift + max(room - _SLACK, 0.0) * step / _SLOPE
                    for q in range(p + 1, end if p == first else 0):
                        safe[q] = max(safe[q], lift + (room - margins[q]) * step / _SLOPE)
                safe_runs[run] = np.inf
                for p in range(first, end):
                    safe_runs[run] = min(safe_runs[run], safe[p])
            length = _RUN
        lifts[pose] = lift


@inlined
def _moved(maps: Floats, pose: int, point: Any) -> Any:
    """Apply one of some affine maps, which are given by their columns, (pose, 4, 3)."""
    moved = xyz(maps, 4 * pose + 3)
    for axis in range(3):
        moved += lane(point, axis) * xyz(maps, 4 * pose + axis)
    return moved


@inlined
def _distance(grid: Floats, point: Any) -> float:
    """Trilinear interpolation; beyond the grid, the distance to its border is added."""
    size = grid.shape
    inside = lower(upper(point, vector(0, 0, 0)), vector(size[0], size[1], size[2]) - 1.001)
    x, y, z = np.uint32(lane(inside, 0)), np.uint32(lane(inside, 1)), np.uint32(lane(inside, 2))
    u, v, w = lane(inside, 0) - x, lane(inside, 1) - y, lane(inside, 2) - z
    value = np.sqrt(dot(point - inside, point - inside))
    for i in range(2):
        for j in range(2):
            below, above = grid[x + i, y + j, z], grid[x + i, y + j, z + 1]
            value += (u if i else 1 - u) * (v if j else 1 - v) * (below + w * (above - below))
    return value
