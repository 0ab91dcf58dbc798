"""Second-order elements, and patch recovery for the first order."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import dipole_figure8, in_ball, placed_dipoles, relative_error, sphere_field

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.locating import locate
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.arrays import MM
from hpcfield.coils.coil import Coil, PlacedCoil
from hpcfield.formats.ccd import read_ccd
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import read_points
from hpcfield.formats.poses import read_poses
from hpcfield.solvers.fem.recovery import Recovery
from hpcfield.solvers.fem.second_order import SecondOrderSolver
from hpcfield.solvers.fem.solver import FemSolver

POSE = np.diag([1.0, -1, -1, 1])
POSE[:3, 3] = 0.01, 0.004, 0.1
SOURCE = PlacedCoil(Coil("", "dipoles", *dipole_figure8()), POSE)
POINTS = in_ball(3000, 77 * MM)


def sphere_errors(divisions):
    head = make_head(layered_sphere([92 * MM], divisions))
    exact = sphere_field(*placed_dipoles(SOURCE), POINTS)
    solvers = FemSolver(head), FemSolver(head, recovery=True), SecondOrderSolver(head)
    return np.array([relative_error(s.at(POINTS).forward([SOURCE])[0], exact) for s in solvers])


def test_the_field_converges_at_second_order():
    coarse, fine = sphere_errors(8), sphere_errors(16)
    first, recovered, second = np.log2(coarse / fine)
    print(f"orders {first:.2f}, {recovered:.2f}, {second:.2f}; errors {coarse}, {fine}")
    assert first < 1.3
    assert recovered > first + 0.2
    assert second > 1.8
    assert fine[2] < fine[1] < fine[0] / 2


def test_second_order_is_close_to_the_refined_reference(shared, real_mesh):
    folder, coil = shared / "reference/coarse", read_ccd(shared / "data/coils/MagStim_D70.ccd")
    sources = [PlacedCoil(coil, m) for m in read_poses(folder / "MagStim_D70.poses.csv").values]
    solver = SecondOrderSolver(make_head(read_gmsh(real_mesh("coarse"))))
    found = solver.at(read_points(folder / "points.csv")).forward(sources)
    assert relative_error(found, np.load(folder / "MagStim_D70.npz")["E_refined"]) < 0.09


@pytest.mark.parametrize("order", [1, 2])
def test_the_adjoint_is_exact_with_tensors_too(small_head, order):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    tensors = small_head.conductivity[:, None, None] * (turn * [0.5, 1, 2] @ turn.T)
    head = replace(small_head, conductivity=tensors)
    solver = FemSolver(head, recovery=True) if order == 1 else SecondOrderSolver(head)
    response = solver.at(np.vstack([0.9 * POINTS[:200], [[0, 0, 0.3]]]))
    (field,), functionals = (
        response.forward([SOURCE]),
        np.random.default_rng(1).normal(size=(3, 201, 3)),
    )
    assert np.isnan(field[-1]).all()
    currents = response.adjoint(functionals)
    found = np.tensordot(SOURCE.dadt(currents.positions), currents.moments)
    assert relative_error(found, np.tensordot(functionals[:, :-1], field[:-1])) < 1e-3


def test_both_orders_agree_on_an_anisotropic_body():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    head = make_head(layered_sphere([0.09], 14))
    tensors = replace(
        head, conductivity=np.tile(turn * [0.3, 1, 3] @ turn.T, (len(head.tets), 1, 1))
    )
    first, second, scalar = (
        solver.at(POINTS).forward([SOURCE])
        for solver in (
            FemSolver(tensors, recovery=True),
            SecondOrderSolver(tensors),
            FemSolver(head),
        )
    )
    assert relative_error(first, second) < 0.05
    assert relative_error(scalar, second) > 0.2


def test_recovery_keeps_linear_fields_and_the_jumps_between_tissues(small_head):
    def field(points, tags):
        return tags[:, None] * (1 + 10 * points[:, ::-1])

    points = 0.9 * POINTS
    holders = locate(small_head.nodes, small_head.tets, points)
    recovery = Recovery.of(small_head, points, holders)
    centroids = small_head.nodes[small_head.tets].mean(axis=1)
    given, exact = field(centroids, small_head.tags), field(points, small_head.tags[holders])
    assert (
        relative_error(recovery(given[recovery.tets]), exact)
        < relative_error(given[holders], exact) / 8
    )
