from dataclasses import dataclass, replace

import numpy as np
import pytest
from analytic import dipole_figure8, in_ball, placed_dipoles, relative_error, sphere_field
from scipy.spatial.transform import Rotation

import hpcfield
from hpcfield.anatomy.head import Mesh, make_head
from hpcfield.anatomy.locating import locate
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.arrays import MM, unit
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.coil import Coil, PlacedCoil
from hpcfield.coils.poses import oriented, tilted
from hpcfield.formats.gmsh import read_gmsh, write_gmsh
from hpcfield.solvers.fem.solver import FemSolver


@dataclass
class Linear:
    """dA/dt = matrix @ r."""

    matrix: np.ndarray

    def dadt(self, points):
        return points @ self.matrix.T


def observed_order(divisions, errors):
    return -np.polyfit(np.log(divisions), np.log(errors), 1)[0]


def sphere_errors(source, divisions):
    """Vector errors in the brain: at the elements' centroids, and at any point."""
    head, points = make_head(layered_sphere(divisions=divisions)), in_ball(2000, 78 * MM)
    centroids = head.nodes[head.tets[locate(head.nodes, head.tets, points)]].mean(axis=1)
    (field,) = FemSolver(head).at(points).forward([source])
    dipoles = placed_dipoles(source)
    return [relative_error(field, sphere_field(*dipoles, at)) for at in (centroids, points)]


def over_the_sphere(positions, moments, tilt=0.0):
    normal = unit(np.array([[0.3, 0.2, 1.0]]))
    pose = tilted(oriented(0.096 * normal, normal, np.array([0.4])), np.array([[tilt, 0]]))
    return PlacedCoil(Coil("discs", "dipoles", positions, moments), pose[0])


def test_the_sphere_converges_to_its_analytic_field_at_first_order():
    divisions, source = (10, 16, 24), over_the_sphere(*dipole_figure8())
    central, anywhere = np.transpose([sphere_errors(source, count) for count in divisions])
    assert 0.9 < observed_order(divisions, central) < 1.1
    assert 0.9 < observed_order(divisions, anywhere) < 1.1
    assert central[-1] < 0.022


def test_a_tilted_round_coil_on_the_sphere_is_within_one_per_cent():
    positions, moments = (each[: len(each) // 2] for each in dipole_figure8())
    source = over_the_sphere(positions - np.array([0.045, 0, 0]), moments, tilt=np.radians(10))
    assert sphere_errors(source, 24)[0] < 0.01


@pytest.mark.parametrize("axes", [(1, 1, 1), (0.4, 2.5, 1)], ids=["scalar", "tensor"])
def test_an_ellipsoid_in_a_uniform_field(axes):
    """With dB/dt along z, E = (p y, (p - 1) x, 0), and p follows from J·n = 0."""
    semi, turn = np.array([0.09, 0.06, 0.07]), Rotation.random(rng=0).as_matrix()
    p = axes[1] * semi[0] ** 2 / (axes[0] * semi[1] ** 2 + axes[1] * semi[0] ** 2)
    total = turn @ np.array([[0, p, 0], [p - 1, 0, 0], [0, 0, 0]]) @ turn.T
    source = Linear(turn @ np.array([[0, -0.5, 0], [0.5, 0, 0], [0, 0, 0]]) @ turn.T)
    divisions, errors = (4, 8, 16), []
    for count in divisions:
        ball = layered_sphere([1.0], count)
        head = make_head(replace(ball, nodes=ball.nodes * semi @ turn.T))
        if axes[0] != 1:
            tensors = np.tile(turn @ np.diag(axes) @ turn.T, (len(head.tets), 1, 1))
            head = replace(head, conductivity=tensors)
        points = head.nodes[head.tets].mean(axis=1)
        errors.append(
            relative_error(FemSolver(head).at(points).forward([source])[0], points @ total.T)
        )
    assert observed_order(divisions, errors) > 0.9
    assert errors[-1] < 0.03


def test_forward_and_adjoint_agree(small_head):
    rng = np.random.default_rng(0)
    points = np.vstack([grey_matter_points(small_head, 500), [[1, 1, 1]]])
    sites = small_head.scalp.sample(19, rng)
    poses = small_head.scalp.place(sites, rng.uniform(0, 7, 19), np.full(19, 5 * MM))
    coil = BUILTIN_COILS["figure8"]()
    sources = [PlacedCoil(coil, pose) for pose in poses]
    response, functionals = FemSolver(small_head).at(points), rng.normal(size=(18, 501, 3))
    fields, currents = response.forward(sources), response.adjoint(functionals)
    assert np.isnan(fields[:, -1]).all()
    direct = np.einsum("kpx,spx->sk", functionals[:, :-1], fields[:, :-1])
    dadt = np.array([source.dadt(currents.positions) for source in sources], float)
    assert relative_error(np.tensordot(dadt, currents.moments), direct) < 1e-4


def test_air_inside_the_head_does_not_stall_the_solver():
    mesh, points = layered_sphere(divisions=8), in_ball(500, 70 * MM)
    source = Linear(np.array([[0, -0.5, 0], [0.5, 0, 0], [0, 0, 0]]) + np.eye(3))
    (field,) = FemSolver(make_head(mesh, {4: 1e-6})).at(points).forward([source])
    assert relative_error(field, points @ [[0, -0.5, 0], [0.5, 0, 0], [0, 0, 0]]) < 0.2


def shuffled(mesh):
    rng = np.random.default_rng(0)
    nodes, tets = rng.permutation(len(mesh.nodes)), rng.permutation(len(mesh.tets))
    return Mesh(mesh.nodes[nodes], np.argsort(nodes)[mesh.tets[tets]], mesh.tags[tets])


@pytest.mark.parametrize("shuffle", [False, True], ids=["sorted", "shuffled"])
@pytest.mark.parametrize(
    ("name", "n_coils"),
    [
        ("coarse", 3),
        pytest.param("medium", 3, marks=pytest.mark.slow),
        pytest.param("full", 1, marks=pytest.mark.slow),
    ],
)
def test_simulate_matches_the_reference(shared, real_mesh, tmp_path, name, n_coils, shuffle):
    mesh, folder = real_mesh(name), shared / "reference" / name
    if shuffle:
        write_gmsh(tmp_path / "shuffled.msh", shuffled(read_gmsh(mesh)))
        mesh = tmp_path / "shuffled.msh"
    references = sorted(folder.glob("*.npz"))
    assert len(references) == n_coils
    for path in references:
        result = hpcfield.simulate(
            mesh,
            coil=shared / f"data/coils/{path.stem}.ccd",
            poses=folder / f"{path.stem}.poses.csv",
            points=folder / "points.csv",
            out=tmp_path / f"{path.stem}.zarr",
        )
        pairs = zip(result["E"].to_numpy(), np.load(path)["E"], strict=True)
        worst = max(relative_error(*pair) for pair in pairs)
        assert worst < 1e-4
