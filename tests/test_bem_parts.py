"""GMRES and the near integrals, each against plain NumPy."""

import numpy as np
import pytest
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from hpcfield.anatomy.surfaces.facets import Facets
from hpcfield.errors import ComputeError
from hpcfield.solvers.bem.gmres import gmres
from hpcfield.solvers.bem.integrals import field_corrections, flux_corrections


def triangles(corners):
    return Facets(np.array(corners, float), np.ones(len(corners)), np.zeros(len(corners)))


def midpoints(facets, row, levels):
    """The centres of 4**levels equal parts of one facet."""
    parts = facets.take(np.array([row]))
    for _ in range(levels):
        parts = parts.split(np.ones(len(parts), bool))
    return parts.centres


def mean_field(charges, points):
    d = points[:, None] - charges
    return (d / np.linalg.norm(d, axis=2, keepdims=True) ** 3).mean(axis=1) / (4 * np.pi)


def flux(facets):
    """Through the first facet, of a unit charge on the second."""
    correction = flux_corrections(facets, csr_array(([True], ([0], [1])), (len(facets),) * 2))[0]
    point = mean_field(facets.centres[1:2], facets.centres[:1])[0] @ facets.normals[0]
    return correction + point * facets.areas[0]


@given(st.integers(0, 1000))
def test_integrals_match_brute_force(seed):
    corners = np.random.default_rng(seed).random((2, 3, 3)) * [1, 1, 0.3]
    corners[1, :, 2] += 0.5
    facets = triangles(1e-3 * corners)
    charges, points = midpoints(facets, 1, 5), midpoints(facets, 0, 4)
    fields = mean_field(charges, points)
    assert flux(facets) == pytest.approx(
        fields.mean(axis=0) @ facets.normals[0] * facets.areas[0], rel=3e-3, abs=1e-5
    )
    pairs = csr_array(np.tile([False, True], (len(points), 1)))
    corrections = field_corrections(facets, points, points, pairs).toarray()[:, 1].reshape(-1, 3)
    assert relative_error(corrections + mean_field(facets.centres[1:], points), fields) < 3e-3


def test_half_the_flux_crosses_a_very_thin_layer():
    large, small = [[0, 0, 0], [1, 0, 0], [0, 1, 0]], [[0.1, 0.1, 0], [0.2, 0.1, 0], [0.1, 0.2, 0]]
    assert flux(triangles([large, np.subtract(small, [0, 0, 1e-4])])) == pytest.approx(
        0.5, abs=1e-3
    )


@pytest.mark.parametrize("restart", [4, 60])
def test_gmres_solves_each_column_to_its_own_scale(restart):
    rng = np.random.default_rng(0)
    matrix = (np.eye(300) + 0.04 * rng.standard_normal((300, 300))).astype(np.float32)
    b = (rng.standard_normal((300, 16)) * np.geomspace(1e-8, 1e8, 16)).astype(np.float32)
    solution = gmres(lambda x: matrix @ x, b, 1e-5, restart)
    residuals = np.linalg.norm(matrix.astype(float) @ solution.values - b, axis=0)
    assert (residuals < 1.1e-5 * np.linalg.norm(b, axis=0)).all()
    assert solution.products < 50


@pytest.mark.parametrize("restart", [4, 40])
def test_a_shared_space_copes_with_dependent_empty_and_tiny_columns(restart):
    rng = np.random.default_rng(0)
    matrix = (np.eye(3000) + 0.008 * rng.standard_normal((3000, 3000))).astype(np.float32)
    b = rng.standard_normal((3000, 16)).astype(np.float32)
    b[:, 1] = b[:, 0]
    b[:, 2] = b[:, 3] - 2 * b[:, 4] + 1e-4 * b[:, 2]
    b[:, 5] *= 1e-9
    b[:, 12:] = 0
    solution = gmres(lambda x: matrix @ x, b, 1e-4, restart, shared=lambda x, _: matrix @ x)
    left = np.linalg.norm(matrix.astype(float) @ solution.values - b, axis=0)
    assert (left <= 1.01e-4 * np.linalg.norm(b, axis=0)).all()


def test_a_shared_space_takes_ever_rougher_products_without_harm():
    rng = np.random.default_rng(0)
    matrix = (np.eye(3000) + 0.008 * rng.standard_normal((3000, 3000))).astype(np.float32)
    b = rng.standard_normal((3000, 16), np.float32)
    errors = []

    def spoilt(x, error):
        errors.append(error)
        return matrix @ x * (1 + error * rng.standard_normal(x.shape, np.float32))

    exact = gmres(lambda x: matrix @ x, b, 1e-3, 40, shared=lambda x, _: matrix @ x)
    rough = gmres(lambda x: matrix @ x, b, 1e-3, 40, shared=spoilt)
    assert errors[0] < 1e-3 < 0.02 < errors[-1]
    assert rough.products == exact.products
    left = np.linalg.norm(matrix.astype(float) @ rough.values - b, axis=0)
    assert (left <= 1e-3 * np.linalg.norm(b, axis=0)).all()


def test_a_shared_space_finds_sixteen_outlying_eigenvalues_in_one_step():
    diagonal = np.r_[np.geomspace(2, 30, 16), np.ones(184)].astype(np.float32)[:, None]
    b = np.random.default_rng(0).standard_normal((200, 16)).astype(np.float32)
    apart = gmres(lambda x: diagonal * x, b, 1e-3, 20)
    together = gmres(lambda x: diagonal * x, b, 1e-3, 20, shared=lambda x, _: diagonal * x)
    assert together.products == 3  # the block, its image, and the final residual
    assert apart.products > 10
    assert relative_error(together.values, b / diagonal) < 1e-3


def test_gmres_needs_as_many_steps_as_there_are_eigenvalues():
    diagonal = np.resize(np.float32([1, 2, 5]), (5000, 1))
    b = np.random.default_rng(0).standard_normal((5000, 32), np.float32)
    solution = gmres(lambda x: diagonal * x, b, 1e-5, 20)
    assert solution.products == 3 + 1  # the last checks the residual
    assert relative_error(solution.values, b / diagonal) < 1e-5


def test_gmres_says_when_it_fails():
    b = np.zeros((200, 16), np.float32)
    b[0] = 1
    with pytest.raises(ComputeError, match=r"residual of 1\.0e\+00, not 0\.0001"):
        gmres(lambda x: np.roll(x, 1, axis=0), b, 1e-4, 20)
    with pytest.raises(ComputeError, match="not finite"):
        gmres(np.copy, b * np.nan, 1e-4, 20)
