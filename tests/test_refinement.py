"""Halving edges, mixed orders, regions by share, and the residual on the edge functions."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import dipole_figure8, in_ball, relative_error
from scipy.spatial import KDTree

from hpcfield.anatomy import shares, tetrahedra
from hpcfield.anatomy.bisection import TooManyElements, refined
from hpcfield.anatomy.edges import EdgeTable, edges_of
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.anatomy.regions import Sphere, grey_matter, select_elements
from hpcfield.arrays import MM
from hpcfield.coils.coil import Coil, PlacedCoil
from hpcfield.solvers.fem.edge_residuals import EdgeCorrection
from hpcfield.solvers.fem.second_order import Numbering, QuadraticElements, SecondOrderSolver
from hpcfield.solvers.fem.solver import FemSolver

POSE = np.diag([1.0, -1, -1, 1])
POSE[:3, 3] = 0.01, 0.004, 0.1
SOURCE = PlacedCoil(Coil("", "dipoles", *dipole_figure8()), POSE)


@pytest.fixture(scope="module")
def ball():
    """Two layers of few elements, with a random tensor in each element."""
    head = make_head(layered_sphere([70 * MM, 90 * MM], 4))
    roots = np.eye(3) + 0.2 * np.random.default_rng(0).standard_normal((len(head.tets), 3, 3))
    return replace(head, conductivity=head.conductivity[:, None, None] * (roots @ roots.mT))


def rim_area(head):
    owner, side = np.nonzero(tetrahedra.neighbours(head.tets, len(head.nodes)) < 0)
    a, b, c = head.nodes[head.tets[owner[:, None], tetrahedra.FACES[side]]].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum()


@pytest.mark.parametrize("seed", range(4))
def test_refinement_conforms_and_keeps_the_tissues(ball, seed):
    """A hanging node would leave faces without a partner, and so add to the rim."""
    rng = np.random.default_rng(seed)
    tree = KDTree(rng.uniform(-60 * MM, 60 * MM, (3, 3)))
    grading = rng.uniform(0.3, 1)

    def size_at(places):
        return 3 * MM + grading * tree.query(places)[0]

    finer = refined(ball, size_at, np.inf)
    assert len(finer.tets) > len(ball.tets)
    assert rim_area(finer) == pytest.approx(rim_area(ball), rel=1e-9)
    volumes = finer.volumes(slice(None))
    assert volumes.min() > 0
    parents = ball.holders(finer.nodes[finer.tets].mean(axis=1))
    np.testing.assert_allclose(np.bincount(parents, volumes), ball.volumes(slice(None)))
    np.testing.assert_array_equal(finer.conductivity, ball.conductivity[parents])
    np.testing.assert_array_equal(finer.tags, ball.tags[parents])
    edges = edges_of(finer.tets)
    lengths = np.linalg.norm(np.diff(finer.nodes[edges], axis=1)[:, 0], axis=1)
    assert (lengths <= size_at(finer.nodes)[edges].mean(axis=1) * (1 + 1e-9)).all()


def test_refinement_stops_at_its_limit(ball):
    with pytest.raises(TooManyElements):
        refined(ball, lambda places: np.full(len(places), 1e-6), 2 * len(ball.tets))


def test_mixed_orders_lie_between_the_two_and_have_an_exact_adjoint(ball):
    points = in_ball(300, 20 * MM) + np.array([0, 0, 55 * MM])
    distances = np.linalg.norm(ball.nodes - points.mean(axis=0), axis=1)
    solvers = [SecondOrderSolver(ball, chosen=distances < reach) for reach in (0, 0.06, np.inf)]
    none, some, every = (solver.at(points).forward([SOURCE])[0] for solver in solvers)
    assert relative_error(some, every) < relative_error(none, every) / 4

    centroids = ball.nodes[ball.tets].mean(axis=1)
    first_order = FemSolver(ball).at(centroids).forward([SOURCE])
    assert relative_error(solvers[0].at(centroids).forward([SOURCE]), first_order) < 1e-4

    functionals = np.random.default_rng(1).normal(size=(3, *points.shape))
    currents = solvers[1].at(points).adjoint(functionals)
    found = np.tensordot(SOURCE.dadt(currents.positions), currents.moments)
    assert relative_error(found, np.tensordot(functionals, some)) < 1e-3


def test_edge_residuals_agree_with_the_assembled_second_order(ball):
    solver = FemSolver(ball)
    v, a = solver.potentials([SOURCE])
    edges = EdgeTable.of_pattern(*solver.coupling.pattern)
    skipped = np.arange(0, len(edges), 7)
    on_edges = EdgeCorrection(ball, edges, edges.rows(ball.tets), skipped)
    coefficients, charges = on_edges(v, a)
    assert all(map(np.array_equal, on_edges(v, a), (coefficients, charges))), "a later call differs"

    numbering = Numbering.of(len(ball.nodes), edges_of(ball.tets))
    elements = QuadraticElements(ball, numbering)
    stiffness = elements.stiffness().astype(float)
    residual = elements.charges(a)[:, 0] - stiffness @ (numbering.embedding() @ v[:, 0])
    expected = np.zeros(numbering.size)
    expected[numbering.of_edges] = (residual / stiffness.diagonal())[numbering.of_edges]
    expected[numbering.of_edges[skipped]] = 0
    assert relative_error(coefficients[:, 0], expected[numbering.of_edges]) < 1e-3
    assert relative_error(charges[:, 0], -numbering.embedding().T @ (stiffness @ expected)) < 1e-3


@pytest.mark.parametrize(("most_cut", "tolerance_mm"), [(10**6, 0.05), (0, 0.6)])
def test_shares_give_a_sphere_its_centre_and_its_size(monkeypatch, most_cut, tolerance_mm):
    monkeypatch.setattr(shares, "_MOST_CUT", most_cut)
    head = make_head(layered_sphere([20 * MM, 90 * MM], 9))
    centroids, volumes = grey_matter(head)
    for centre in np.random.default_rng(0).normal([0, 0, 55 * MM], 4 * MM, (4, 3)):
        sphere = Sphere(centre, 15 * MM)
        rows, _ = select_elements(sphere, head, centroids, volumes)
        points, weights = shares.samples_by_share(sphere, head, centroids[rows])
        assert np.linalg.norm(weights @ points - centre) < tolerance_mm * MM
        spread = np.sqrt(weights @ np.sum((points - centre) ** 2, axis=1))
        assert spread == pytest.approx(np.sqrt(3 / 5) * sphere.radius, abs=tolerance_mm * MM)
