"""Polynomial interpolation on Chebyshev nodes in cubes."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hpcfield.arrays import Floats


def nodes(order: int) -> Floats:
    """`order` Chebyshev nodes in (-1, 1)."""
    return np.polynomial.chebyshev.chebpts1(order)


def cube_nodes(order: int) -> Floats:
    """Their tensor grid, (order³, 3), with z running fastest."""
    line = nodes(order)
    return np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1).reshape(-1, 3)


def to_monomials(order: int) -> Floats:
    """The matrix from values at the nodes to the coefficients of 1, x, x², ..."""
    return np.linalg.inv(np.vander(nodes(order), increasing=True))


def lagrange(order: int, x: Floats) -> Floats:
    """Weights, (len(x), order), that interpolate from the nodes to x."""
    return chebvander(x, order - 1) @ np.linalg.inv(chebvander(nodes(order), order - 1))
