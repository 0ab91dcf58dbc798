"""The boundary element solver against analytic fields, the FEM and a refined reference."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import in_ball, placed_dipoles, relative_error, sphere_field
from trimesh.creation import icosphere

from hpcfield.anatomy.head import Mesh, make_head
from hpcfield.anatomy.phantoms import layered_sphere, phantom
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.head import Shell, make_surface_head
from hpcfield.anatomy.surfaces.sampling import beside, tissue_surface
from hpcfield.arrays import unit
from hpcfield.coils.coil import Coil, PlacedCoil
from hpcfield.errors import InputError
from hpcfield.formats.ccd import read_ccd
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import read_points
from hpcfield.formats.surfaces import read_surface_head
from hpcfield.kernels.threads import limit_threads
from hpcfield.solvers.bem.gmres import gmres
from hpcfield.solvers.bem.options import BemOptions
from hpcfield.solvers.bem.solver import BemSolver
from hpcfield.solvers.fem.solver import FemSolver

DIPOLES = Coil(
    "three dipoles",
    "dipoles",
    np.array([[0.02, 0, 0], [-0.02, 0, 0], [0, 0.01, 0]]),
    np.array([[0, 0, 1.0], [0, 0, -1], [0.5, 0.3, 0]]),
    tabulate=False,
)


def dipoles_at(*position):
    matrix = np.eye(4)
    matrix[:3, 3] = position
    return PlacedCoil(DIPOLES, matrix)


ABOVE = dipoles_at(0.01, 0.005, 0.11)


class RisingField:
    """A uniform dB/dt of 1 T/s along z."""

    def dadt(self, points):
        return np.cross([0, 0, 0.5], points)


def ball(radius, centre=(0, 0, 0), subdivisions=3):
    mesh = icosphere(subdivisions)
    return Surface(np.asarray(mesh.vertices) * radius + centre, np.asarray(mesh.faces))


def field(solver, points, source=ABOVE):
    return solver.at(points).forward([source])[0]


@pytest.fixture(scope="module")
def junctions():
    """A phantom with a hole in its skull, on whose rim three tissues meet."""
    mesh = phantom(1, divisions=4)
    centres = mesh.nodes[mesh.tets].mean(axis=1)
    hole = (mesh.tags == 4) & (np.linalg.norm(centres - [0, 0, 0.08], axis=1) < 0.03)
    assert hole.any()
    return BemSolver(make_head(Mesh(mesh.nodes, mesh.tets, np.where(hole, 3, mesh.tags))))


@pytest.mark.slow
def test_four_layer_sphere():
    points = in_ball(2000, 0.077)
    exact, errors = sphere_field(*placed_dipoles(ABOVE), points), []
    for divisions in (5, 10):
        mesh = layered_sphere((0.078, 0.080, 0.086, 0.092), divisions)
        head = make_head(mesh, {1: 0.33, 2: 1.79, 3: 0.01, 4: 0.43})
        errors.append(relative_error(field(BemSolver(head), points), exact))
    assert errors[1] < 0.005
    assert np.log2(errors[0] / errors[1]) > 1.5


def test_ellipsoid_in_a_uniform_field():
    axes = np.array([0.09, 0.06, 0.07])
    points, (a, b) = in_ball(500, 0.9) * axes, axes[:2] ** 2
    exact = np.column_stack([a * points[:, 1], -b * points[:, 0], np.zeros(500)]) / (a + b)
    errors = []
    for subdivisions in (2, 4):
        head = make_surface_head([Shell("body", ball(axes, subdivisions=subdivisions), 0.3, 0)])
        errors.append(relative_error(field(BemSolver(head), points, RisingField()), exact))
    assert errors[1] < 0.002
    assert errors[1] < errors[0] / 4


@pytest.mark.parametrize("inner", [0.01, 1.5])
def test_a_small_inclusion_scales_the_field_as_in_electrostatics(inner):
    centre = np.array([[0.04, 0.0, 0.01]])
    shells = [Shell("body", ball(0.09), 0.3, 0), Shell("bead", ball(0.005, centre, 4), inner, 0.3)]
    found = field(BemSolver(make_surface_head(shells)), centre, RisingField())
    assert relative_error(found, -RisingField().dadt(centre) * 0.9 / (0.6 + inner)) < 0.005


def test_bem_and_fem_converge_to_each_other_round_an_off_centre_inclusion():
    def body(divisions):
        mesh = layered_sphere((0.035, 0.09), divisions)
        share = np.clip((0.09 - np.linalg.norm(mesh.nodes, axis=1)) / 0.055, 0, 1)
        nodes = mesh.nodes + share[:, None] * [0.027, 0.0, 0.01]
        return make_head(Mesh(nodes, mesh.tets, mesh.tags), {1: 2.0, 2: 0.2})

    points, gaps = in_ball(3000, 0.08), []
    for divisions in (5, 10, 20):
        head = body(divisions)
        fem = field(FemSolver(head), points, RisingField())
        gaps.append(relative_error(field(BemSolver(head), points, RisingField()), fem))
    assert np.polyfit(np.log([5, 10, 20]), np.log(gaps), 1)[0] < -0.85, gaps
    assert gaps[-1] < 0.025
    assert relative_error(-RisingField().dadt(points), fem) > 5 * gaps[-1], "no inclusion to see"


def test_forward_and_adjoint_agree(junctions):
    rng = np.random.default_rng(0)
    points = np.vstack([in_ball(300, 0.07), [[0, 0, 0.2]]])
    sources = [dipoles_at(*(0.13 * unit(rng.standard_normal(3)))) for _ in range(5)]
    functionals = rng.standard_normal((3, len(points), 3))
    response = junctions.at(points)
    fields, currents = response.forward(sources), response.adjoint(functionals)
    assert np.isnan(fields[:, -1]).all()
    forward = np.einsum("kpx,spx->sk", functionals[:, :-1], fields[:, :-1])
    adjoint = [
        np.einsum("nxk,nx->k", currents.moments, s.dadt(currents.positions)) for s in sources
    ]
    assert relative_error(np.array(adjoint), forward) < 1e-3


@pytest.mark.parametrize("transposed", [False, True])
def test_the_preconditioner_more_than_halves_the_iterations(junctions, transposed):
    operator, b = junctions.operator, junctions.right_hand_sides([ABOVE])
    b = operator.apply_transposed(b) if transposed else b
    plain = gmres(operator.apply_transposed if transposed else operator.apply, b, 1e-4, 100)
    assert junctions.iterate(b, transposed=transposed).products < plain.products / 2


@pytest.mark.parametrize("transposed", [False, True])
def test_slack_saves_products_and_bounds_the_error(junctions, transposed):
    sites = 0.13 * unit(np.random.default_rng(0).standard_normal((20, 3)))
    b = junctions.right_hand_sides([dipoles_at(*site) for site in sites])
    b = junctions.operator.apply_transposed(b) if transposed else b
    precise = junctions.iterate(b, transposed=transposed)
    rough = junctions.iterate(b, transposed=transposed, slack=2e-3)
    assert rough.products < 0.8 * precise.products
    assert relative_error(rough.values, precise.values) < 2e-3


def test_the_transposed_preconditioner_is_the_exact_transpose(junctions, monkeypatch):
    monkeypatch.setattr("hpcfield.solvers.bem.patches._TRANSPOSED_PIECE", 4)
    solver = BemSolver(junctions.head)
    x, y = np.random.default_rng(0).standard_normal((2, len(solver.facets), 16), np.float32)
    forward = y.T @ solver.preconditioner()(x)
    backward = solver.preconditioner(transposed=True)(y).T @ x
    assert relative_error(backward, forward) < 1e-4


def test_charge_is_conserved(junctions):
    charges = junctions.solve(junctions.right_hand_sides([ABOVE]))[:, 0]
    charges = charges * junctions.operator.roots
    assert abs(charges.sum()) < 2e-3 * np.abs(charges).sum()


def test_current_is_continuous_across_a_surface(junctions):
    """On average over facets, that is; their centres alone come close."""
    solver = BemSolver(junctions.head, BemOptions(refine=1))
    surface = tissue_surface(solver.head, [1])
    a, b, c = surface.corners.transpose(1, 0, 2)
    normals = unit(np.cross(b - a, c - a))
    inner, outer = (field(solver, beside(surface, side)) for side in ("inside", "outside"))
    assert relative_error(np.cross(inner, normals), np.cross(outer, normals)) < 1e-3
    white, grey = (inner * normals).sum(axis=1), (outer * normals).sum(axis=1)
    assert relative_error(0.126 * white, 0.275 * grey) < 0.1
    assert relative_error(white, grey) > 0.8


def test_fields_are_smooth_towards_a_centre_and_finite_on_corners(junctions):
    facets = junctions.facets
    row = np.argmax(np.where(facets.outside == 0.126, facets.centres[:, 2], -1))
    heights = facets.radii[row] * np.linspace(1e-6, 0.06, 60)
    fields = field(junctions, facets.centres[row] + heights[:, None] * facets.normals[row])
    assert np.abs(np.diff(fields, axis=0)).max() < 0.005 * np.abs(fields).max()
    assert np.isfinite(field(junctions, facets.corners[row])).all()


def test_air_has_no_field(junctions):
    points = beside(tissue_surface(junctions.head, [1, 2, 3, 4, 5]), "outside")
    assert np.isnan(field(junctions, points)).all()


def test_adaptive_refinement_approaches_uniform_refinement_with_fewer_facets():
    head = make_head(phantom(2, divisions=2))
    centre = (0.0, 0.0, 0.068)
    points = in_ball(200, 0.008) + centre
    plain, uniform, adaptive = (
        BemSolver(head, options)
        for options in (BemOptions(), BemOptions(refine=2), BemOptions(adaptive_centre=centre))
    )
    best = field(uniform, points)
    assert len(adaptive.facets) < len(uniform.facets) / 3
    errors = [relative_error(field(solver, points), best) for solver in (plain, adaptive)]
    assert errors[1] < errors[0] / 3


def test_a_field_depends_neither_on_threads_nor_on_its_block(junctions):
    response = junctions.at(in_ball(50, 0.07))
    with limit_threads(1):
        alone = response.forward([ABOVE])[0]
    silent = replace(ABOVE, didt=0.0)
    with limit_threads(3):
        fields = response.forward([dipoles_at(0.12, 0, 0)] * 64 + [silent, ABOVE])
    assert relative_error(fields[-1], alone) < 1e-6
    np.testing.assert_array_equal(fields[-2], 0)


def test_fmm3dpy_is_a_back_end():
    head = make_surface_head([Shell("body", ball([0.09, 0.06, 0.07], subdivisions=2), 0.3, 0)])
    solvers = [BemSolver(head, BemOptions(fmm_backend=name)) for name in ("native", "fmm3dpy")]
    responses = [solver.at(in_ball(20, 0.05)) for solver in solvers]
    assert relative_error(*(response.forward([ABOVE]) for response in responses)) < 1e-3
    moments = [response.adjoint(np.ones((1, 20, 3))).moments for response in responses]
    assert relative_error(*moments) < 1e-3


def test_anisotropy_is_refused_with_the_reason(junctions):
    head = junctions.head
    tensors = head.conductivity[:, None, None] * np.eye(3)
    assert len(BemSolver(replace(head, conductivity=tensors)).facets) == len(junctions.facets)
    tensors[head.tags == 1, 0, 0] *= 2
    with pytest.raises(InputError, match=r"tissue\s1 is anisotropic.*surfaces only"):
        BemSolver(replace(head, conductivity=tensors))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fmm_backend": "fmm3d"}, "Did you mean 'fmm3dpy'"),
        ({"tolerance": float("nan")}, "residual tolerance"),
        ({"fmm_tolerance": 1e-8}, "native FMM's tolerance"),
        ({"refine": -1}, "whole number"),
        ({"refine": 8}, "over the limit of 5,000,000"),
        ({"adaptive_radius": 10.0}, "10000 mm"),
        ({"adaptive_centre": (1.0, 2.0)}, "not a point"),
        ({"adaptive_centre": (30.0, 0.0, 0.0)}, "no surface is near"),
    ],
)
def test_bad_options_are_refused(junctions, options, message):
    with pytest.raises(InputError, match=message):
        BemSolver(junctions.head, BemOptions(**options))


def test_real_shells_agree_with_their_innermost_alone(shared, tmp_path):
    """Little current crosses a skull, so its inner side decides the field in the brain."""
    layers = [("inner_skull", 0.33, 0.0066), ("outer_skull", 0.0066, 0.33), ("scalp", 0.33, 0)]
    (tmp_path / "head.toml").write_text(
        "".join(
            f"[[surfaces]]\nfile = '{shared}/data/surfaces/{name}.stl'\n"
            f"inside = {inside}\noutside = {outside}\n"
            for name, inside, outside in layers
        )
    )
    head = read_surface_head(tmp_path / "head.toml")
    points = head.default_points(2000)
    source = dipoles_at(*head.scalp.vertices[head.scalp.vertices[:, 2].argmax()] + [0, 0, 0.015])
    brain = make_surface_head([replace(head.shells[-1], outside=0.0)])
    fields = [field(BemSolver(each), points, source) for each in (head, brain)]
    assert 1e-3 < relative_error(*fields) < 0.1


def test_real_head_is_closer_to_the_refined_field_than_first_order_fem(shared, real_mesh):
    folder = shared / "reference/coarse"
    reference = np.load(folder / "MagStim_D70.npz")
    rows = np.loadtxt(
        folder / "MagStim_D70.poses.csv", delimiter=",", skiprows=1, usecols=range(1, 13)
    ).reshape(-1, 3, 4)
    coil = read_ccd(shared / "data/coils/MagStim_D70.ccd")
    sources = [PlacedCoil(coil, np.vstack([top * [1, 1, 1, 1e-3], [0, 0, 0, 1]])) for top in rows]
    solver = BemSolver(make_head(read_gmsh(real_mesh("coarse"))))
    assert len(solver.facets) == 111_291
    fields = solver.at(read_points(folder / "points.csv")).forward(sources)
    refined = reference["E_refined"]
    assert relative_error(fields, refined) < 0.5 * relative_error(reference["E"], refined)
