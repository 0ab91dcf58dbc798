"""Integrals over facets that are too near for a point charge to stand for them.

Each function returns the exact value less that of point charges at the centres, which is what an
FMM has already added. Facet j carries the charge density ρⱼ, and fields are ∫ρ d/(4π|d|³).
"""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import roots_sh_jacobi

from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.arrays import Floats, Ints
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, load, rsqrt, splat, store
from hpcfield.kernels.threads import in_parallel

_PIECE = 2048
_CLOSE = 1.0  # in summed radii: facets that may touch get four times the quadrature points
_EDGE = 1e-4  # of its length: the field's logarithm is capped this near to an edge
_TINY = 1e-30


def flux_corrections(facets: Facets, pairs: csr_array) -> Floats:
    """For each pair (i, j), the flux through facet i of a unit charge spread over facet j.

    The flux of a point charge is the solid angle of facet i over 4π, which is analytic and
    bounded; it is averaged over facet j. The solid angles of a closed surface add up exactly at
    every quadrature point, so Gauss's law does not depend on the quadrature.
    """
    values = np.empty(pairs.nnz, np.float32)
    in_parallel(
        _fluxes, len(facets), _PIECE, pairs.indptr, pairs.indices, facets.corners, facets.centres,
        facets.radii, _rules(), values,
    )  # fmt: skip
    return values


def field_corrections(
    facets: Facets, points: Floats, stand_ins: Floats, pairs: csr_array
) -> csr_array:
    """The field, a row for each component at each point, of a unit charge on each paired facet.

    `stand_ins` are where the FMM is asked for the field of each point.
    """
    bounds = np.cumsum(np.append(0, np.diff(pairs.indptr).repeat(3)), dtype=np.int32)
    columns = np.empty(3 * pairs.nnz, np.int32)
    values = np.empty(3 * pairs.nnz, np.float32)
    in_parallel(
        _fields, len(points), _PIECE, pairs.indptr, pairs.indices, points, stand_ins,
        facets.corners, facets.centres, facets.normals, facets.areas, columns, values,
    )  # fmt: skip
    return csr_array((values, columns, bounds), (3 * len(points), len(facets)))


def _rules() -> Floats:
    """Rows of (second corner's share, third corner's share, weight) × LANES points.

    The first is a Gauss product rule of degree seven; the other four apply it to the quarters.
    """
    (s, s_weights), (t, t_weights) = roots_sh_jacobi(4, 2, 1), roots_sh_jacobi(4, 1, 1)
    u = s.repeat(4)
    v = np.outer(1 - s, t).ravel()
    weights = np.outer(s_weights, t_weights).ravel()
    quarters = [(u, v), (1 + u, v), (u, 1 + v), (1 - u, 1 - v)]
    rules = [(u, v, 2 * weights), *((a / 2, b / 2, weights / 2) for a, b in quarters)]
    return np.array(rules, np.float32)


@kernel
def _difference(a: Any, b: Any) -> Any:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _corner(corners: Floats, facet: int, corner: int, origin: Any, scale: float) -> Any:
    return (
        (corners[facet, corner, 0] - origin[0]) * scale,
        (corners[facet, corner, 1] - origin[1]) * scale,
        (corners[facet, corner, 2] - origin[2]) * scale,
    )


@kernel
def _row(vectors: Floats, i: int) -> Any:
    return vectors[i, 0], vectors[i, 1], vectors[i, 2]


@kernel
def _fluxes(
    start: int, stop: int, bounds: Ints, columns: Ints, corners: Floats, centres: Floats,
    radii: Floats, rules: Floats, values: Floats,
) -> None:  # fmt: skip
    """Solid angles after Van Oosterom and Strackee 1983, in units of facet i's radius."""
    lanes = np.empty(LANES, np.float32)
    for i in range(start, stop):
        origin, scale = _row(centres, i), 1 / radii[i]
        a, b = _corner(corners, i, 0, origin, scale), _corner(corners, i, 1, origin, scale)
        c = _corner(corners, i, 2, origin, scale)
        normal = _cross(_difference(b, a), _difference(c, a))  # twice the area
        for k in range(bounds[i], bounds[i + 1]):
            j = columns[k]
            if j == i:
                values[k] = 0
                continue
            o = _corner(corners, j, 0, origin, scale)
            u = _difference(_corner(corners, j, 1, origin, scale), o)
            v = _difference(_corner(corners, j, 2, origin, scale), o)
            d = _difference(origin, _row(centres, j))
            distance = math.sqrt(_dot(d, d))
            close = distance < _CLOSE * (radii[i] + radii[j])
            total = splat(0)
            for rule in range(1 if close else 0, 5 if close else 1):
                s, t = load(rules, 3 * rule), load(rules, 3 * rule + 1)
                x, y = o[0] + s * u[0] + t * v[0], o[1] + s * u[1] + t * v[1]
                point = x, y, o[2] + s * u[2] + t * v[2]
                p, q, r = _difference(a, point), _difference(b, point), _difference(c, point)
                pp, qq, rr = _dot(p, p) + _TINY, _dot(q, q) + _TINY, _dot(r, r) + _TINY
                lp, lq, lr = pp * rsqrt(pp), qq * rsqrt(qq), rr * rsqrt(rr)
                cosine = (lp * lq + _dot(p, q)) * lr + _dot(p, r) * lq + _dot(q, r) * lp
                sine = -1 * (_dot(normal, o) + s * _dot(normal, u) + t * _dot(normal, v))
                # Three halvings bring the half angle below π/8, where asin's series is quick.
                for _ in range(3):
                    square = cosine * cosine + _TINY + sine * sine
                    cosine += square * rsqrt(square)
                sine *= rsqrt(cosine * cosine + _TINY + sine * sine)
                w = sine * sine
                series = 3 / 40 + w * (5 / 112 + w * (35 / 1152 + w * (63 / 2816 + w * 0.02)))
                total += load(rules, 3 * rule + 2) * sine * (1 + w * (1 / 6 + w * series))
            store(lanes, 0, total)
            point_charge = _dot(normal, d) * radii[i] ** 2 / (2 * distance**3)
            values[k] = (16 * lanes.sum() - point_charge) / (4 * np.pi)


@kernel
def _fields(
    start: int, stop: int, bounds: Ints, paired: Ints, points: Floats, stand_ins: Floats,
    corners: Floats, centres: Floats, normals: Floats, areas: Floats, columns: Ints, values: Floats,
) -> None:  # fmt: skip
    """A uniform triangle's field: its solid angle along the normal, a logarithm for each edge."""
    for i in range(start, stop):
        point = _row(points, i)
        for k in range(bounds[i], bounds[i + 1]):
            j = paired[k]
            p, q = _corner(corners, j, 0, point, 1.0), _corner(corners, j, 1, point, 1.0)
            r, normal = _corner(corners, j, 2, point, 1.0), _row(normals, j)
            lp, lq, lr = math.sqrt(_dot(p, p)), math.sqrt(_dot(q, q)), math.sqrt(_dot(r, r))
            cosine = (lp * lq + _dot(p, q)) * lr + _dot(p, r) * lq + _dot(q, r) * lp
            angle = -2 * math.atan2(2 * areas[j] * _dot(normal, p), cosine)
            x = y = z = 0.0
            for tail, head, ends in ((p, q, lp + lq), (q, r, lq + lr), (r, p, lr + lp)):
                edge = _difference(head, tail)
                length = math.sqrt(_dot(edge, edge))
                line = math.log((ends + length) / max(ends - length, _EDGE**2 * length)) / length
                x, y, z = x + line * edge[0], y + line * edge[1], z + line * edge[2]
            tangential = _cross((x, y, z), normal)
            d = _difference(_row(stand_ins, i), _row(centres, j))
            square = _dot(d, d)
            cube = 1 / (square * math.sqrt(square)) if square else 0.0
            for axis in range(3):
                exact = (angle * normal[axis] + tangential[axis]) / areas[j]
                at = k + 2 * bounds[i] + axis * (bounds[i + 1] - bounds[i])
                columns[at], values[at] = j, (exact - cube * d[axis]) / (4 * np.pi)
