"""A head in memory: `Subject`, `Coil`, and objects in place of files."""

import json
import subprocess
import sys

import nibabel
import numpy as np
import pandas
import pytest
import xarray
from analytic import relative_error
from volumes import ball_labels

import hpcfield
from hpcfield.anatomy.phantoms import phantom
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.jobs.resident import resident_subject
from hpcfield.model.heads import HeadInput
from hpcfield.solvers.fem.solver import FemSolver

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

TARGET = {"target_mm": (-35, -15, 55), "roi_radius_mm": 15}
COARSE = {"search_radius_mm": 8, "step_mm": 4, "step_deg": 10}
MARKS = pandas.DataFrame(
    {"x_mm": [0, 0, -72, 72], "y_mm": [90, -90, 0, 0], "z_mm": [-25, -25, -30, -30]},
    pandas.Index(["Nz", "Iz", "LPA", "RPA"], name="name"),
)
# It reports the files that it opens for writing, but for Python's and Numba's compiled code.
IN_MEMORY = """
import json, sys
written = []
def watch(event, arguments):
    if event == "open" and arguments[2] & 3 and not isinstance(arguments[0], int):
        written.append(str(arguments[0]))
sys.addaudithook(watch)
import numpy as np, hpcfield
mesh, coil, reference = sys.argv[1:]
subject, coil = hpcfield.Subject.load(mesh), hpcfield.Coil.load(coil)
points = np.loadtxt(f"{reference}/points.csv", delimiter=",", skiprows=1)
field = subject.simulate(coil, f"{reference}/MagStim_D70.poses.csv", points=points)
best = subject.optimize(coil, target_mm=(-35, -16, 44), step_mm=2)
dask = [name for name in sys.modules if name.partition(".")[0] in ("dask", "distributed")]
exact = np.load(f"{reference}/MagStim_D70.npz")["E"]
errors = np.linalg.norm(field["E"].data - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
written = [name for name in written if "__pycache__" not in name and name != "/dev/null"]
print(json.dumps([errors.max().item(), best.value, best.matrix_mm.tolist(), dask, written]))
"""


@pytest.fixture(scope="module")
def subject(small_files):
    return hpcfield.Subject.load(small_files / "head.msh", cap=MARKS)


@pytest.fixture(scope="module")
def points(small_files):
    return pandas.read_csv(small_files / "points.csv")


@pytest.fixture(scope="module")
def best(subject):
    return subject.optimize("figure8", **TARGET, **COARSE)


@pytest.mark.slow
def test_a_real_head_matches_the_reference_and_the_command_without_dask_or_files(
    shared, real_mesh, tmp_path
):
    mesh, coil = real_mesh("medium"), shared / "data/coils/MagStim_D70.ccd"
    command = [sys.executable, "-c", IN_MEMORY, mesh, coil, shared / "reference/medium"]
    error, value, matrix, dask, written = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert error < 1e-3
    assert (dask, written, list(tmp_path.iterdir())) == ([], [], [])
    stored = hpcfield.optimize(
        mesh, coil=coil, target_mm=(-35, -16, 44), step_mm=2, out=tmp_path / "o"
    )
    assert value == pytest.approx(stored.attrs["findings"]["best"]["value"], rel=1e-5)
    np.testing.assert_allclose(matrix, stored["best_matrix_mm"], atol=0.05)


def test_a_second_call_prepares_nothing_again(small_files, points, monkeypatch):
    subject, coil = (
        hpcfield.Subject.load(small_files / "head.msh", cap=MARKS),
        hpcfield.Coil.load("figure8"),
    )
    first = subject.simulate(coil, subject.place("C3"), points=points.to_numpy())
    subject.optimize(coil, **TARGET, **COARSE)

    def refuse(*_arguments, **_named):
        raise AssertionError("this was prepared before")

    for name in (
        "hpcfield.model.heads.make_head",
        "hpcfield.model.coil.read_coil",
        "hpcfield.anatomy.scalp.distance_grid",
        "hpcfield.bases.huygens.HuygensSurfaces.of",
        "hpcfield.anatomy.coordinates.ScalpSystem.__init__",
        "hpcfield.solvers.fem.solver.FemSolver.__init__",
    ):
        monkeypatch.setattr(name, refuse)
    subject.optimize(coil, target_mm=(35, -15, 55), roi_radius_mm=15, **COARSE)
    subject.place("C4")
    monkeypatch.setattr(FemSolver, "at", refuse)  # the same points need no search either
    twice = subject.simulate(coil, subject.place("C3", didt_a_per_us=2), points=points.to_numpy())
    assert relative_error(twice["E"].data, 2 * first["E"].data) < 1e-4


def test_a_worker_keeps_one_subject_of_the_same_class(small_files):
    head = HeadInput.of(small_files / "head.msh", {})
    first = resident_subject(head)
    assert isinstance(first, hpcfield.Subject)
    assert resident_subject(head).anatomy.head is first.anatomy.head
    assert (
        resident_subject(HeadInput.of(head.source, {3: 1.0})).anatomy.head is not first.anatomy.head
    )


def test_every_form_of_poses_and_points_gives_the_commands_field(
    subject, small_files, points, tmp_path
):
    table = pandas.read_csv(small_files / "poses.csv").head(3)
    table.to_csv(tmp_path / "poses.csv", index=False)
    stored = hpcfield.simulate(
        small_files / "head.msh", coil="figure8", poses=tmp_path / "poses.csv",
        points=small_files / "points.csv", out=tmp_path / "e.zarr",
    )  # fmt: skip
    wanted, didt = stored["E"].to_numpy(), table["didt_a_per_us"].to_numpy()
    by_sites = subject.place(
        table[["x_mm", "y_mm", "z_mm"]].to_numpy(), angle_deg=table["angle_deg"], didt_a_per_us=didt
    )
    for poses, where in [
        (table, points), (tmp_path / "poses.csv", points.to_numpy()),
        (by_sites, small_files / "points.csv"), (subject.place(table), points.to_numpy().tolist()),
    ]:  # fmt: skip
        assert (
            relative_error(subject.simulate("figure8", poses, points=where)["E"].data, wanted)
            < 1e-4
        )
    field = subject.simulate("figure8", by_sites.matrix_mm[1], points=points)
    assert relative_error(didt[1] * field["E"].data[0], wanted[1]) < 1e-4
    assert set(field.variables) == set(stored.variables)
    assert (field["E"].attrs["units"], field["point_mm"].attrs["units"]) == ("V/m", "mm")
    assert field["E"].sel(pose="pose1", xyz="y").shape == (len(points),)


def test_sites_broadcast_against_angles_and_lie_where_they_should(subject):
    poses = subject.place("Cz", midline_deg=[0, 90], distance_mm=6)
    assert poses.names == ("Cz", "Cz")
    np.testing.assert_allclose(poses.matrix_mm[:, :3, 1], [[0, 1, 0], [-1, 0, 0]], atol=0.1)
    top = subject.anatomy.scalp.vertices[:, 2].max() * 1e3
    np.testing.assert_allclose(poses.matrix_mm[0, :3, 3], [0, 0, top + 6], atol=4)
    left, right = subject.place(["C3", "C4"]).matrix_mm[:, 0, 3]
    assert left < -40 < 40 < right
    assert repr(poses).startswith("<Poses 'Cz' at (")


def test_the_optimum_is_the_maps_best_and_its_dose_gives_the_wanted_field(
    subject, best, small_head
):
    assert best.map["value"].max() <= best.value * 1.002 < 1.05 * best.map["value"].max()
    assert best.map["value"].dims == ("position", "angle_deg")
    poses = hpcfield.Poses(("best",), best.matrix_mm[None], np.array([best.didt_a_per_us]))
    field = subject.simulate("figure8", poses, points="elements")
    near = np.linalg.norm(field["point_mm"].data - TARGET["target_mm"], axis=1) <= 15
    rows = np.flatnonzero(near & (small_head.tags == 2))
    mean = np.average(field["E"].data[0, rows], axis=0, weights=small_head.volumes(rows))
    assert np.linalg.norm(mean) == pytest.approx(100, rel=0.005)
    assert f"{best.value:.3f} V/m" in repr(best)
    assert "tetrahedra in 5 tissues" in repr(subject)
    with pytest.raises(AttributeError):
        best.value = 0


def test_a_mask_in_memory_and_a_basis_serve_as_in_the_command(
    subject, best, small_files, small_basis, tmp_path
):
    affine = np.array([[2, 0, 0, -80], [0, 2, 0, -60], [0, 0, 2, 10], [0, 0, 0, 1.0]])
    voxels = nibabel.affines.apply_affine(affine, np.indices((45, 45, 45)).transpose(1, 2, 3, 0))
    inside = np.linalg.norm(voxels - TARGET["target_mm"], axis=-1) <= 15
    mask = nibabel.Nifti1Image(inside.astype("u1"), affine)
    assert subject.optimize("figure8", mask=mask, **COARSE).value == pytest.approx(
        best.value, rel=0.03
    )
    given = {"mask": mask, "avoid": [{"centre_mm": (35, -15, 55), "radius_mm": 15}], **COARSE}
    stored = hpcfield.optimize(small_basis, coil="figure8", out=tmp_path / "o", **given)
    found = subject.optimize("figure8", basis=small_basis, **given)
    assert relative_error(found.map["value"].data, stored["value"].to_numpy()) < 1e-4
    other = hpcfield.Subject.load(small_files / "head.msh", conductivities={"csf": 1.0})
    with pytest.raises(hpcfield.InputError, match="of another head, or of other conductivities"):
        other.optimize("figure8", basis=small_basis, **given)


@pytest.mark.parametrize("solver", ["fem2", "bem", "lu"])
def test_every_solver_works_without_a_store(tmp_path, solver):
    write_gmsh(tmp_path / "head.msh", phantom(1, 2))
    given = {"points": np.array([[5, 5, 40], [-30, -10, 35]]), "poses": np.diag([-1, 1, -1, 1.0])}
    given["poses"][2, 3] = 100
    found = hpcfield.Subject.load(tmp_path / "head.msh", solver=solver).simulate("figure8", **given)
    assert [path.name for path in tmp_path.iterdir()] == ["head.msh"]
    peer = "bem" if solver == "lu" else solver
    stored = hpcfield.simulate(
        tmp_path / "head.msh", coil="figure8", solver=peer, out=tmp_path / "e", **given
    )
    assert relative_error(found["E"].data, stored["E"].to_numpy()) < 0.01


def test_labels_and_a_coil_in_memory_equal_their_files(tmp_path):
    labels, affine = ball_labels(np.array([14, 18]), np.eye(3))
    image = nibabel.Nifti1Image(labels, affine)
    turns = np.linspace(0, 2 * np.pi, 25)
    wire = pandas.DataFrame(
        {"x_mm": 20 * np.cos(turns) + 15, "y_mm": 20 * np.sin(turns), "z_mm": -3}
    )
    nibabel.save(image, tmp_path / "labels.nii.gz")
    wire.to_csv(tmp_path / "wire.csv", index=False)
    subject = hpcfield.Subject.load(image)
    given = {"poses": subject.place([0, 0, 18]), "points": [[0, 0, 8.0], [3, 2, 5]]}
    wanted = subject.simulate(tmp_path / "wire.csv", **given)["E"].data
    assert np.abs(wanted).min(axis=-1).max() < 0.3 * np.abs(wanted).max() > 0
    coil = hpcfield.Coil.load(wire)
    np.testing.assert_array_equal(subject.simulate(coil, **given)["E"], wanted)
    stored = hpcfield.simulate(image, coil=coil, out=tmp_path / "e.zarr", **given)
    assert relative_error(stored["E"].to_numpy(), wanted) < 1e-4
    made = hpcfield.mesh(image, out=tmp_path / "m.msh")
    assert made["tetrahedra"] == len(subject.anatomy.head.tets)


def test_saved_objects_repair_their_store_and_leave_nothing_else(
    small_files, subject, points, tmp_path
):
    given = {"coil": "figure8", "points": points.to_numpy()[:50], "out": tmp_path / "e.zarr"}
    with pytest.raises(hpcfield.InputError, match="into the head"):
        hpcfield.simulate(small_files / "head.msh", poses=np.eye(4), **given)
    assert not list(tmp_path.iterdir())
    for site in ("C3", "C4"):
        wanted = hpcfield.simulate(small_files / "head.msh", poses=subject.place(site), **given)[
            "E"
        ].to_numpy()
    assert len(list(tmp_path.glob("e.zarr.inputs/*"))) == 2
    (tmp_path / "e.zarr/E/c.0.0.0").unlink()
    assert hpcfield.verify(tmp_path / "e.zarr", repair=True).complete
    np.testing.assert_array_equal(xarray.open_zarr(tmp_path / "e.zarr")["E"], wanted)


def test_a_dataset_keeps_its_values_or_fails_when_its_store_is_replaced(
    small_files, subject, points, tmp_path
):
    def simulate(site):
        return hpcfield.simulate(
            small_files / "head.msh", coil="figure8", poses=subject.place(site),
            points=points.head(20), out=tmp_path / "e.zarr",
        )  # fmt: skip

    lazy, loaded = simulate("C3"), simulate("C3").load()
    before = loaded["E"].data.copy()
    np.testing.assert_array_equal(lazy["E"][0, :3], before[0, :3])
    assert relative_error(simulate("C4")["E"].to_numpy(), before) > 0.5
    np.testing.assert_array_equal(loaded["E"], before)
    with pytest.raises(hpcfield.ComputeError, match="replaced or moved after"):
        lazy["E"].to_numpy()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.load(42), "head: this is a int"),
        (lambda s: s.load("sphere", solver="fme"), "no solver 'fme'"),
        (lambda s: s.load("sphere", conductivities={"csf": "wet"}), "give S/m by tag"),
        (lambda s: s.load("sphere", size_mm=2), "apply to label volumes"),
        (lambda s: s.load("sphere", cap=[1, 2]), "cap: this is a list"),
        (lambda s: s.place("C33"), "no electrode 'C33'"),
        (lambda s: s.place(["C3", "C4"], angle_deg=[0, 1, 2]), "2 of electrode, 3 of angle_deg"),
        (lambda s: s.place("C3", angle_deg=0, midline_deg=0), "both give the angle"),
        (lambda s: s.place("C3", angle_deg="left"), "angle_deg: this is no array of numbers"),
        (lambda s: s.place([0, 0, np.nan]), "not a number|empty"),
        (lambda s: s.place(np.eye(4), angle_deg=3), "applies to sites"),
        (lambda s: s.simulate("figure8", np.eye(3)), r"shape is \(3, 3\)"),
        (lambda s: s.simulate("figure8", s.place("C3").matrix_mm[0].T), "transpose the matrix"),
        (lambda s: s.simulate("figure8", np.diag([2, 1, 1, 1])), "sheared or scaled"),
        (lambda s: s.simulate("figure8", None), "poses: this is no array"),
        (lambda s: s.simulate(3.5, s.place("C3")), "coil: this is a float"),
        (lambda s: s.simulate("figure8", s.place("C3"), points=np.ones((5, 2))), "x, y and z"),
        (
            lambda s: s.simulate("figure8", s.place("C3"), points=[[0, 0, 0.05], [0, 0, 0]]),
            "metres",
        ),
        (lambda s: s.simulate("figure8", s.place("C3"), points=[[0, 0, 500]]), "outside the head"),
        (lambda s: s.simulate("figure8", s.place("C3", angle_deg=range(50_000))), "GB of memory"),
        (lambda s: s.optimize("figure8"), "either a centre or a mask"),
        (lambda s: s.optimize("figure8", target_mm=(1, 2)), "wrong number of values"),
        (lambda s: s.optimize("figure8", step_mm=0, **TARGET), "step_mm is 0"),
        (lambda s: s.optimize("figure8", space="talairach", **TARGET), "space is 'talairach'"),
        (lambda s: s.optimize("figure8", avoid="left", **TARGET), "avoid: give a list"),
        (lambda s: s.optimize("figure8", objective="mean-magnitude", **TARGET), "Compute a basis"),
        (lambda s: hpcfield.simulate(s, coil="figure8", poses="p.csv", out="e"), "is a Subject"),
    ],
)
def test_bad_arguments_raise_input_errors(subject, call, message):
    with pytest.raises(hpcfield.InputError, match=message):
        call(subject)
