import json

import nibabel
import numpy as np
import pytest
from analytic import dipole_figure8, relative_error, sphere_field
from hypothesis import given
from hypothesis import strategies as st

import hpcfield
from hpcfield.anatomy.chart import Chart, disc
from hpcfield.anatomy.cortex import cortical_normals
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.arrays import MM, from_mm, unit
from hpcfield.bases.huygens import HuygensSurfaces, functional_values
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.coil import PlacedCoil
from hpcfield.coils.poses import lifted, turned
from hpcfield.formats.ccd import read_ccd
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh, write_gmsh
from hpcfield.formats.poses import read_poses
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.goals import GoalInput
from hpcfield.model.heads import HeadInput
from hpcfield.options.regions import RegionTable
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.targeting.objective import Goal
from hpcfield.targeting.reciprocity import from_solves

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

TARGET = (-35, -15, 55)
QUICK = {"roi_radius_mm": 12, "search_radius_mm": 16, "step_mm": 4, "step_deg": 5}


def candidates(result, count):
    """Random candidates: their rows, columns and pose matrices."""
    rng = np.random.default_rng(0)
    rows, columns = (rng.integers(size, size=count) for size in result["value"].shape)
    angles = np.radians(result["angle_deg"].to_numpy()[columns])
    poses = turned(from_mm(result["matrix_mm"].to_numpy()[rows]), angles)
    return rows, columns, lifted(poses, result["lift_mm"].to_numpy()[rows, columns] * MM)


def solved(head, coil, result, poses):
    response = FemSolver(head).at(result["point_mm"].to_numpy() * MM)
    return response.forward([PlacedCoil(coil, pose) for pose in poses])


@pytest.fixture
def optimize(small_files, tmp_path):
    def run(source=small_files / "head.msh", **settings):
        given = {"coil": "figure8", "target_mm": TARGET, "out": tmp_path / "o.zarr"}
        return hpcfield.optimize(source, **given | QUICK | settings).load()

    return run


@pytest.mark.parametrize("coil", ["MagStim_D70.ccd", "MagVenture_Cool-D-B80.ccd", "double-cone"])
@pytest.mark.slow
def test_the_map_matches_direct_solves_on_a_real_head(shared, real_mesh, tmp_path, coil):
    path = shared / "data/coils" / coil if coil.endswith("ccd") else coil
    result = hpcfield.optimize(
        real_mesh("coarse"),
        coil=path,
        target_mm=(-35, -16, 44),
        search_radius_mm=40,
        step_mm=5,
        out=tmp_path / "o.zarr",
    ).load()
    head = make_head(read_gmsh(real_mesh("coarse")))
    source = read_coil(str(path))
    rows, columns, poses = candidates(result, 100)
    poses = np.vstack([poses, from_mm(result["best_matrix_mm"].to_numpy())[None]])
    means = np.einsum("p,spx->sx", result["weight"], solved(head, source, result, poses))
    values, best = result["value"].to_numpy(), result.attrs["findings"]["best"]["value"]
    found = np.r_[values[rows, columns], best]
    assert np.abs(found - np.linalg.norm(means, axis=1)).max() < 0.001 * values.max()
    assert values.max() * 0.999 <= best < values.max() * 1.03
    body = source.positions if source.casing is None else source.casing
    assert head.scalp.distance.least(body, poses).min() > -0.5 * MM
    assert (result["lift_mm"].std("angle_deg").max() > 1) == (coil != "MagStim_D70.ccd")


@pytest.mark.parametrize("name", ["coarse", "medium", pytest.param("full", marks=pytest.mark.slow)])
def test_reciprocal_means_match_the_reference(shared, real_mesh, name):
    anatomy = Anatomy(HeadInput.of(real_mesh(name), {}))
    head = anatomy.head
    goal = GoalInput(target=RegionTable(centre_mm=(-35, -16, 44))).in_head(anatomy).goal
    (currents,) = from_solves([goal], FemSolver(head), HuygensSurfaces.of(head.scalp))
    paths = sorted(shared.glob(f"reference/{name}/*.npz"))
    assert paths
    for path in paths:
        poses = read_poses(path.with_suffix(".poses.csv")).on(head.scalp)
        coil = read_ccd(shared / f"data/coils/{path.stem}.ccd")
        means = functional_values(currents, coil, poses.matrices, poses.didt)
        errors = [
            relative_error(*pair) for pair in zip(means, np.load(path)["roi_mean"], strict=True)
        ]
        assert max(errors) < 0.002


def test_on_the_sphere_the_optimum_is_above_the_target_and_the_map_is_analytic(tmp_path):
    positions, moments = dipole_figure8()
    lines = (" ".join(map(str, row)) for row in np.hstack([positions, moments]))
    (tmp_path / "c.ccd").write_text("\n".join(["#", str(len(moments)), "#", *lines]))
    write_gmsh(tmp_path / "s.msh", layered_sphere(divisions=20))
    up = unit(np.array([0.3, 0.2, 1.0]))
    along = unit(np.cross(up, [1, 2, 0]))
    result = hpcfield.optimize(
        tmp_path / "s.msh",
        coil=tmp_path / "c.ccd",
        target_mm=75 * up,
        roi_radius_mm=8,
        direction=3 * along,
        step_mm=3,
        out=tmp_path / "o.zarr",
    ).load()
    best = result["best_matrix_mm"].to_numpy()
    assert np.linalg.norm(best[:3, 3] - 96 * up) < 1
    assert best[:3, 1] @ along > np.cos(np.radians(1))
    assert result.attrs["findings"]["above_target"]["gain"] < 0.001
    rows, columns, poses = candidates(result, 40)
    points, weights = result["point_mm"].to_numpy() * MM, result["weight"].to_numpy()
    exact = [
        weights
        @ sphere_field(positions @ p[:3, :3].T + p[:3, 3], 1e6 * moments @ p[:3, :3].T, points)
        for p in poses
    ]
    values = result["value"].to_numpy()
    assert np.abs(values[rows, columns] - np.array(exact) @ along).max() < 0.005 * values.max()


@pytest.mark.parametrize("objective", ["magnitude", "normal", "mean-magnitude"])
def test_a_basis_gives_each_objective_with_its_penalty(
    optimize, small_head, small_basis, objective
):
    avoid = [{"centre_mm": (-50, 10, 35), "radius_mm": 15, "weight": 0.5}] * (
        objective != "magnitude"
    )
    result = optimize(small_basis, objective=objective, avoid=avoid)
    rows, columns, poses = candidates(result, 16)
    fields, weights = (
        solved(small_head, BUILTIN_COILS["figure8"](), result, poses),
        result["weight"].data,
    )
    norms = np.linalg.norm(fields, axis=2)
    normals = cortical_normals(small_head, result["point_mm"].to_numpy() * MM)
    exact = {
        "magnitude": np.linalg.norm(weights @ fields, axis=1),
        "normal": np.sum(fields * normals, axis=2) @ weights,
        "mean-magnitude": norms @ weights,
    }[objective] - norms @ result["penalty"].to_numpy()
    assert result["penalty"].sum() == pytest.approx(0.5 * len(avoid))
    assert np.abs(result["value"].to_numpy()[rows, columns] - exact).max() < 0.01 * norms.max()


def test_the_normal_objective_from_solves(optimize, small_head):
    result = optimize(objective="normal")
    rows, columns, poses = candidates(result, 16)
    fields = solved(small_head, BUILTIN_COILS["figure8"](), result, poses)
    exact = np.sum(fields * result["direction"].to_numpy(), axis=2) @ result["weight"].to_numpy()
    assert relative_error(result["value"].to_numpy()[rows, columns], exact) < 0.01


def test_reciprocity_works_with_another_solver(optimize):
    fem, bem = (optimize(solver=solver)["value"].to_numpy() for solver in ("fem", "bem"))
    assert 1e-4 < relative_error(bem, fem) < 0.1


def test_limits_on_the_handle_and_the_search_bind_and_are_reported(optimize):
    free = optimize(direction=(0, 1, 0))
    assert abs(free.attrs["findings"]["best"]["angle_deg"]) < 25
    with pytest.warns(hpcfield.ResultWarning) as said:
        bound = optimize(
            direction=(0, 1, 0), handle_deg=(40, 200), search_radius_mm=1, step_mm=1, hair_mm=3
        )
    text = " ".join(str(warning.message) for warning in said)
    assert "edge of the search" in text
    assert "limit of the handle" in text
    assert bound.attrs["findings"]["best"]["angle_deg"] == pytest.approx(40, abs=0.2)
    assert bound["allowed"][0].sel(angle_deg=[-165, -155, 35, 40]).data.tolist() == [1, 0, 0, 1]
    apart = (bound["matrix_mm"][0, :3, 3] - free["matrix_mm"][0, :3, 3]).to_numpy()
    assert np.linalg.norm(apart) == pytest.approx(3)


def test_touching_poses_can_be_rejected(optimize, tmp_path):
    (tmp_path / "bent.ccd").write_text("#\n2\n#\n0.05 0 0.017 0 0 1\n-0.05 0 0.017 0 0 -1\n")
    result = optimize(coil=tmp_path / "bent.ccd", clearance="reject")
    assert 0.02 < result["allowed"].mean() < 0.98
    assert result.attrs["findings"]["best"]["lift_mm"] <= 0.1
    (tmp_path / "deep.ccd").write_text("#\n1\n#\n0 0 0.01 0 0 1\n")
    with pytest.raises(hpcfield.ComputeError, match="touches the head at every candidate"):
        optimize(coil=tmp_path / "deep.ccd", clearance="reject")


def test_the_command_gives_the_pose_and_dose_as_data(cli, small_files, tmp_path):
    positions, moments = dipole_figure8()
    lines = (" ".join(map(str, row)) for row in np.hstack([positions, moments]))
    (tmp_path / "c.ccd").write_text("\n".join(["# dIdtmax=150", str(len(moments)), "#", *lines]))
    out = tmp_path / "o.zarr"
    command = "optimize", small_files / "head.msh", "--coil", tmp_path / "c.ccd", "--out", out
    command += "--target=-35,-15,55", "--roi-radius-mm=12", "--step-mm=5", "--wanted-v-per-m=60"
    code, text, _ = cli(*command, "--json")
    found = json.loads(text)
    assert code == 0
    assert found["dose"]["percent_of_output"] == pytest.approx(60 / found["best"]["value"] / 1.5)
    np.testing.assert_allclose(
        read_poses(out / "best.csv").values[0],
        from_mm(np.array(found["best"]["matrix"])),
        atol=1e-8,
    )
    assert "the handle points to the back" in cli(*command)[1]


def test_masks_weights_and_atlases_select_their_voxels(small_files, tmp_path):
    affine = np.array([[0, -2, 0, 100], [2, 0, 0, -100], [0, 0, 2, -100], [0, 0, 0, 1.0]])
    atlas = np.zeros((100, 100, 100), np.int16)
    atlas[:, 51:, 70:], atlas[:, :50, 70:], atlas[48:52, 48:52, 48:52] = 7, 8, 9

    anatomy = Anatomy(HeadInput.of(small_files / "head.msh", {}))

    def goal(values, **more):
        nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / "m.nii.gz")
        return (
            GoalInput(target=RegionTable(mask=tmp_path / "m.nii.gz", **more)).in_head(anatomy).goal
        )

    left = goal(atlas, labels=7)
    assert left.points[:, 0].max() < 0 < 39 * MM <= left.points[:, 2].min()
    np.testing.assert_allclose(goal((atlas == 7).astype("u1") * 255).weights, left.weights)
    both, weighted = goal(atlas, labels=(7, 8)), goal(0.1 * (atlas == 7) + 0.3 * (atlas == 8))
    ratio = weighted.weights / both.weights
    assert ratio[both.points[:, 0] > 0].mean() == pytest.approx(
        3 * ratio[both.points[:, 0] < 0].mean()
    )
    for more, message in [
        ({}, "labels or weights"),
        ({"labels": 3}, "7, 8, 9"),
        ({"labels": 9}, r"nearest is \d\d"),
    ]:
        with pytest.raises(hpcfield.InputError, match=message):
            goal(atlas, **more)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"target_mm": (0, 0, 0)},
            r"no grey matter lies within 12 mm .* the nearest is \d\d\.\d mm",
        ),
        ({"target_mm": (-0.035, -0.015, 0.055)}, "in metres"),
        ({"target_mm": None}, "either a centre or a mask"),
        ({"objective": "mean-magnitude"}, "Compute a basis"),
        ({"objective": "direction"}, "takes a direction"),
        ({"direction": (0, 0, 0)}, "direction is zero"),
        ({"search_radius_mm": 100, "step_mm": 0.1}, "over the limit"),
        ({"solver_options": {"tolerence": 1}}, "Did you mean 'tolerance'"),
    ],
)
def test_bad_requests_are_refused(optimize, tmp_path, settings, message):
    with pytest.raises(hpcfield.InputError, match=message):
        optimize(**settings)
    assert not list(tmp_path.iterdir())


def test_on_a_sphere_normals_point_inwards_and_the_chart_is_geodesic():
    head = make_head(layered_sphere(divisions=12))
    points = 75 * MM * unit(np.random.default_rng(0).normal(size=(200, 3)))
    assert np.sum(cortical_normals(head, points) * -unit(points), axis=1).min() > 0.995
    offsets = 10 * MM * disc(10, 1)
    sites = Chart(head.scalp, np.array([0, 0, 0.1]), 100 * MM).sites(offsets)
    arcs = np.hypot(*offsets.T)[:, None] / 0.092
    exact = np.hstack([offsets * np.sinc(arcs / np.pi), 0.092 * np.cos(arcs)])
    np.testing.assert_allclose(sites, exact, atol=0.6 * MM)


@given(st.floats(0, 12), st.floats(0, 5))
def test_a_smaller_disc_starts_a_larger_one(radius, more):
    small = disc(radius, 1)
    np.testing.assert_array_equal(disc(radius + more, 1)[: len(small)], small)


@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 9))
def test_objectives_match_their_definition(seed, n, k):
    rng = np.random.default_rng(seed)
    weights, penalties = rng.random((2, n)) * (rng.random((2, n)) > 0.3)
    goal = Goal("mean-magnitude", np.zeros((n, 3)), weights, np.zeros((n, 3)), penalties)
    fields, mixes = rng.normal(size=(k, n, 3)), rng.normal(size=(5, k))
    exact = np.linalg.norm(np.tensordot(mixes, fields, 1), axis=2) @ (weights - penalties)
    np.testing.assert_allclose(goal.on(fields)(mixes), exact, atol=1e-4)
