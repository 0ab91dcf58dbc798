"""Regions on the cortex through a subject, the commands and the study file."""

import csv
import json
import re
import tomllib
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import xarray
from analytic import dipole_figure8, in_ball, placed_dipoles, relative_error, sphere_field
from test_fem import over_the_sphere
from vertex_files import save_annot, save_morph
from volumes import save, save_surface

import hpcfield
from hpcfield.anatomy.average_head import SmoothWarp
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import layered_sphere
from hpcfield.anatomy.spheres import sphere_through
from hpcfield.arrays import MM, in_mm, unit
from hpcfield.errors import InputError
from hpcfield.formats import demo
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.points import write_points
from hpcfield.formats.standard_brain import fsaverage, fsaverage_cortex, fsaverage_labels
from hpcfield.model.atlases import AtlasInput
from hpcfield.model.goals import GoalInput
from hpcfield.options.regions import MapFile, RegionTable
from hpcfield.targeting.target_site import near_best_angles

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

QUICK = {"search_radius_mm": 6, "step_mm": 3, "step_deg": 10}
M1 = (-37, -21, 58)


def located(subject, **keys):
    aim = {name: keys.pop(name, None) for name in ("objective", "direction")}
    anatomy = subject.anatomy
    return GoalInput.from_arguments(keys, [], lambda: anatomy.registration, **aim).in_head(anatomy)


@pytest.fixture(scope="module")
def warped():
    return hpcfield.Subject.load("fsaverage-1", size_mm=4)


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    """An atlas of the left hemisphere whose parcel "hand" is a ball of 12 mm round M1."""
    vertices = fsaverage_cortex().vertices[:10242]
    in_hand = np.linalg.norm(vertices - np.array(M1) * MM, axis=1) < 12 * MM
    path = tmp_path_factory.mktemp("atlas") / "lh.test.annot"
    return save_annot(path, np.where(in_hand, 1, 2), ["unknown", "hand", "rest"]), vertices[in_hand]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A SimNIBS folder of the sphere, whose central surface strays into CSF and is uneven."""
    folder = tmp_path_factory.mktemp("simnibs") / "m2m_ball"
    (folder / "surfaces").mkdir(parents=True)
    write_gmsh(folder / "ball.msh", layered_sphere(divisions=8))
    directions = unit(np.random.default_rng(0).standard_normal((6000, 3)) + np.array([1.5, 0, 0]))
    sphere = sphere_through(directions)
    for side, radius in (("lh", 78.5), ("rh", 73)):
        save_surface(folder / f"surfaces/{side}.central.gii", radius * directions, sphere.faces)
        save_surface(folder / f"surfaces/{side}.sphere.reg.gii", 100 * directions, sphere.faces)
    return folder, directions


def test_an_atlas_lands_where_the_warp_put_its_parcel(warped, atlas):
    path, vertices = atlas
    wanted = SmoothWarp.seeded(1)(vertices)
    keys = {"mask": [path], "space": "fsaverage", "labels": "hand"}
    on_surface = located(warped, **keys, on="surface").goal
    assert len(on_surface.points) == len(wanted)
    assert (warped.anatomy.head.tags_at(on_surface.points) == 2).all()
    for goal in (on_surface, located(warped, **keys).goal):
        assert np.linalg.norm(goal.centre - wanted.mean(axis=0)) < 2 * MM


def test_centres_in_mni_and_on_fsaverage_follow_the_warp(warped):
    point = fsaverage_cortex().vertices[fsaverage_cortex().tree.query(np.array(M1) * MM)[1]]
    for space in ("mni", "fsaverage"):
        goal = located(warped, centre_mm=point / MM, space=space, radius_mm=1, on="surface").goal
        assert np.linalg.norm(goal.centre - SmoothWarp.seeded(1)(point[None])) < MM


def test_shapes_of_different_spaces_combine(warped, atlas):
    parcel = {"mask": atlas[0], "space": "fsaverage", "labels": ["hand"]}
    ball = {"centre_mm": (-37, -21, 66), "space": "mni", "radius_mm": 10}
    whole, other = (set(located(warped, **keys).rows) for keys in (parcel, ball))
    assert whole & other
    wanted = {"union": whole | other, "intersection": whole & other, "difference": whole - other}
    for operation, rows in wanted.items():
        assert set(located(warped, **parcel, **{operation: [ball]}).rows) == rows


def test_snapping_lifts_a_deep_target_and_says_how_far(warped):
    keys = {"centre_mm": (-36, -20, 50), "space": "mni", "radius_mm": 8}
    deep = located(warped, **keys, objective="normal").site
    assert deep.moved_mm is None
    assert [("deep in a sulcus" in w, "opposite ways" in w) for w in deep.warnings] == [
        (True, False),
        (False, True),
    ]
    crown = located(warped, **keys, snap="crown").site
    assert not crown.warnings
    assert crown.sulcal_depth_mm < 4 < 10 < deep.sulcal_depth_mm
    apart = np.linalg.norm(np.subtract(crown.centre_mm, deep.centre_mm))
    assert crown.moved_mm == pytest.approx(apart, abs=4)


def test_the_target_of_the_demo_lies_on_a_crown(warped):
    (target,) = tomllib.loads(demo._STUDY)["targets"]
    del target["name"]
    site = located(warped, **target).site
    assert 0 < site.moved_mm < 10
    assert site.warnings == ()


def test_the_direction_across_the_central_sulcus_is_that_of_practice(warped):
    keys = {"target_mm": M1, "space": "mni", "snap": "crown", "roi_radius_mm": 8}
    best = warped.optimize("figure8", **keys, direction="across-sulcus", **QUICK)
    turn = (best.angle_deg - best.across_sulcus_deg + 180) % 360 - 180
    assert abs(turn) < 20
    assert -70 < (best.across_sulcus_deg + 90) % 180 - 90 < 0
    first, last = best.angle_range_deg
    assert first < best.angle_deg < last
    assert last - first == pytest.approx(2 * np.degrees(np.arccos(0.95)), abs=8)


@pytest.mark.parametrize("best", [0, 17, 35])
def test_the_range_of_a_cosine_is_exact(best):
    angles = np.linspace(-np.pi, np.pi, 36, endpoint=False)
    found = near_best_angles(angles, np.cos(angles - angles[best]), best)
    np.testing.assert_allclose(found, angles[best] + np.arccos(0.95) * np.r_[-1, 1], atol=0.01)
    assert np.ptp(near_best_angles(angles, 50 + np.cos(angles), 18)) == pytest.approx(2 * np.pi)


def test_a_mean_that_cancels_is_flagged(folder):
    subject = hpcfield.Subject.load(folder[0])
    for radius, flagged in ((10, False), (70, True)):
        best = subject.optimize("figure8", target_mm=(0, 0, 75), roi_radius_mm=radius, **QUICK)
        assert any("its mean cancels" in text for text in best.warnings) == flagged


def test_a_mean_that_cancels_is_flagged_on_a_basis_too(small_files, small_basis, tmp_path):
    subject = hpcfield.Subject.load(small_files / "head.msh")
    for radius, flagged in ((15, False), (70, True)):
        keys = {"target_mm": (-35, -15, 55), "roi_radius_mm": radius, **QUICK}
        stored = hpcfield.optimize(small_basis, coil="figure8", out=tmp_path / str(radius), **keys)
        shares = []
        for notes in (
            subject.optimize("figure8", **keys).warnings,
            subject.optimize("figure8", **keys, basis=small_basis).warnings,
            stored.attrs["warnings"],
        ):
            shares += map(int, re.findall(r"its mean cancels to (\d+)%", " ".join(notes)))
        assert len(shares) == (3 if flagged else 0)
        assert shares == pytest.approx(shares[:1] * 3, abs=4)


def test_a_basis_of_only_the_target_still_knows_that_it_is_deep(tmp_path):
    """Grey matter lies from 50 to 78 mm, so a target round 60 mm is 18 mm below its surface."""
    mesh = layered_sphere(divisions=6)
    radii = np.linalg.norm(mesh.nodes[mesh.tets].mean(axis=1), axis=1)
    mesh.tags[(mesh.tags == 1) & (radii > 50 * MM)] = 2
    head = tmp_path / "head.msh"
    write_gmsh(head, mesh)
    offsets = np.random.default_rng(0).uniform(-2, 2, (40, 3))
    write_points(tmp_path / "points.csv", (offsets + np.array([0, 0, 60])) * MM)
    hpcfield.basis(head, points=tmp_path / "points.csv", rank=8, out=tmp_path / "basis")
    keys = {"coil": "figure8", "target_mm": (0, 0, 60), **QUICK}
    found = hpcfield.optimize(tmp_path / "basis", out=tmp_path / "with", **keys).attrs
    assert found["findings"]["target"]["sulcal_depth_mm"] == pytest.approx(18, abs=4)
    assert any("deep in a sulcus" in text for text in found["warnings"])
    head.unlink()
    without = hpcfield.optimize(tmp_path / "basis", out=tmp_path / "without", **keys).attrs
    assert without["findings"]["best"] == found["findings"]["best"]


def test_a_central_surface_gives_grey_matter_weighted_by_area(folder, tmp_path):
    path, directions = folder
    subject = hpcfield.Subject.load(path)
    cap = save_morph(tmp_path / "lh.cap", directions[:, 2] > 0.5)
    goal = located(subject, mask=cap, on="surface").goal
    head = make_head(layered_sphere(divisions=8))
    assert (head.tags_at(78.5 * MM * directions) == 3).all()
    assert (head.tags_at(goal.points) == 2).all()
    assert goal.points[:, 0].mean() > 25 * MM
    np.testing.assert_allclose(goal.centre / MM, [0, 0, 0.75 * 77.5], atol=1.5)


def surface_errors(head, **options):
    """Relative errors on the sphere's cortex: of E and ‖E‖ at the vertices, and of a cap's mean."""
    subject = hpcfield.Subject.load(head, **options)
    source = over_the_sphere(*dipole_figure8())
    with TemporaryDirectory() as scratch:
        rows = [" ".join(map(str, row)) for row in np.hstack(dipole_figure8())]
        coil = Path(scratch) / "discs.ccd"
        coil.write_text("\n".join(["# discs", str(len(rows)), "# dipoles", *rows, ""]))
        found = subject.simulate(coil, in_mm(source.matrix), points="cortex")
    field = found.E.values[0]
    exact = sphere_field(*placed_dipoles(source), 75 * MM * unit(found.point_mm.values))
    sizes, exact_sizes = np.linalg.norm([field, exact], axis=2)

    # The exact mean over a cap under the coil comes from points that are spread evenly over it.
    centre = 75 * MM * unit(source.matrix[:3, 3])
    cap = located(subject, centre_mm=centre / MM, radius_mm=20, on="surface")
    even = 75 * MM * unit(in_ball(200_000, 1))
    even = even[np.linalg.norm(even - centre, axis=1) < 20 * MM]
    exact_mean = np.linalg.norm(sphere_field(*placed_dipoles(source), even), axis=1).mean()
    mean = cap.goal.weights @ sizes[cap.rows]
    return (
        relative_error(field, exact),
        relative_error(sizes, exact_sizes),
        abs(mean / exact_mean - 1),
    )


def test_surface_values_on_the_sphere_are_the_analytic_ones():
    assert max(surface_errors("sphere")) < 0.02


def test_the_command_takes_an_atlas_on_a_simnibs_folder(cli, folder, tmp_path):
    top = unit(fsaverage("sphere")[0].vertices)[:, 2] > 0.97
    path = save_annot(tmp_path / "lh.top.annot", np.where(top, 1, 0), ["unknown", "top"])
    right = save_morph(tmp_path / "lh.right", fsaverage("sphere")[0].vertices[:, 0] > 0)
    flags = ["--space", "fsaverage", "--mask", path, "--label", "top", "--on", "surface"]
    flags += ["--difference", right, "--search-radius-mm", 4, "--step-mm", 2, "--json"]
    status, out, _ = cli(
        "optimize", folder[0], "--coil", "figure8", "--out", tmp_path / "o", *flags
    )
    assert status == 0
    found = json.loads(out)
    x, y, z = found["target"]["centre_mm"]
    assert x == pytest.approx(-4 / (3 * np.pi) * 77.5 * np.sqrt(1 - 0.97**2), abs=2)
    assert (y, z) == pytest.approx((0, 76.5), abs=1.5)
    first, last = found["handle"]["within_5_percent_deg"]
    assert first < found["best"]["angle_deg"] < last
    assert last - first > 90


def test_regions_that_make_no_sense_are_refused_before_any_work(atlas, tmp_path):
    path = atlas[0]
    cases = [
        ({"mask": path, "labels": ["hand"]}, "the head has no surfaces"),
        ({"mask": path, "labels": ["hand"], "space": "mni"}, "space fsaverage or fs_lr"),
        ({"mask": path, "labels": ["hnd"], "space": "fsaverage"}, "Did you mean 'hand'"),
        ({"mask": path, "snap": "crown"}, "a mask has none"),
        ({"target_mm": M1, "space": "fs_lr"}, "no coordinates"),
        ({"target_mm": M1, "snap": "top"}, "'cortex' or 'crown'"),
        ({"target_mm": M1, "direction": "across"}, "across-sulcus"),
        ({"target_mm": M1, "union": [{"centre": M1}]}, "Did you mean 'centre_mm'"),
        ({"target_mm": M1, "registration": "deformable"}, "Give mni"),
    ]
    for keys, message in cases:
        with pytest.raises(InputError, match=message):
            hpcfield.optimize("sphere", coil="figure8", out=tmp_path / "o.zarr", **keys)
    assert not list(tmp_path.iterdir())


def test_a_files_hemisphere_and_content_count_in_the_key_and_its_folder_does_not(atlas, tmp_path):
    registration = hpcfield.Subject.load("sphere").anatomy.registration
    keys = []
    for name in ("lh.a.annot", "lh.b.annot", "rh.a.annot"):
        (tmp_path / name).write_bytes(atlas[0].read_bytes())
        target = {"mask": tmp_path / name, "space": "fsaverage", "labels": [1]}
        goal = GoalInput.from_arguments(target, [], lambda: registration)
        assert goal.registration.deformable
        keys.append(goal.fingerprint())
    assert keys[0] == keys[1] != keys[2]


def test_a_volumes_labels_are_named_by_the_table_beside_it(tmp_path):
    subject = hpcfield.Subject.load("sphere")
    affine = np.diag([40.0, 40, 40, 1])
    affine[:3, 3] = -20, 0, 70
    path = save(tmp_path / "atlas.nii.gz", np.array([3, 7], "u1").reshape(2, 1, 1), affine)
    with pytest.raises(InputError, match=r"atlas\.tsv"):
        located(subject, mask=path, labels=["Left"])
    keys = set()
    for number, side in ((3, -1), (7, 1)):
        (tmp_path / "atlas.tsv").write_text(f"index\tname\n{number}\tleft\n{10 - number}\tright\n")
        goal = GoalInput.from_arguments({"mask": path, "labels": "Left"}, [], lambda: None)
        assert side * goal.in_head(subject.anatomy).goal.centre[0] > 15 * MM
        keys.add(goal.fingerprint())
    assert len(keys) == 2


def test_parcels_on_a_basis_are_weighted_by_the_heads_elements(warped, tmp_path):
    """The mean position stands for the mean of a smooth field."""
    vertices = fsaverage_cortex().vertices[:10242]
    seeds = vertices[np.random.default_rng(0).choice(len(vertices), 100, replace=False)]
    labels = 1 + np.linalg.norm(vertices[:, None] - seeds, axis=2).argmin(axis=1)
    path = save_annot(tmp_path / "lh.a.annot", labels, ["unknown", *(f"p{n}" for n in range(100))])
    anatomy = warped.anatomy
    given = MapFile(file=[path], space="fsaverage")
    frames = AtlasInput.of(given, lambda: anatomy.registration)
    points = anatomy.default_points()
    locator = frames.locator(anatomy, anatomy.scalp, (points, np.ones(len(points))))
    inside = locator.parcels(given, points)
    found = locator.parcel_shares(given, inside)
    centroids, volumes = anatomy.grey_elements()
    of_elements = locator.parcels(given, centroids).labels
    errors = []
    for row, name in enumerate(found.names):
        label = inside.names.index(name)
        exact = np.average(centroids, 0, volumes * (of_elements == label))
        own = found.parcels == row
        weighted = found.shares[own] @ points[found.points[own]]
        errors.append([weighted - exact, points[inside.labels == label].mean(axis=0) - exact])
    of_weighted, of_plain = np.linalg.norm(errors, axis=2).mean(axis=0)
    assert of_weighted < 0.5 * of_plain
    last = RegionTable(mask=path, labels=[name], space="fsaverage")
    assert locator.samples(last, "the target").centre == pytest.approx(weighted, abs=1e-6)


def test_regions_on_a_basis_are_those_on_its_head(small_basis, small_files, tmp_path):
    keys = {"coil": "figure8", "target_mm": (-35, -15, 45), "snap": "crown", "roi_radius_mm": 15}
    on_head, on_basis = (
        hpcfield.optimize(source, out=tmp_path / name, **keys, **QUICK).attrs["findings"]
        for name, source in (("head", small_files / "head.msh"), ("basis", small_basis))
    )
    assert on_basis["target"]["moved_mm"] == on_head["target"]["moved_mm"] > 3
    assert on_basis["best"]["value"] == pytest.approx(on_head["best"]["value"], rel=0.1)
    with pytest.raises(InputError, match='the points "cortex"'):
        hpcfield.optimize(small_basis, out=tmp_path / "sparse", **keys, on="surface")


@pytest.mark.slow
def test_a_basis_on_the_cortex_weights_a_surface_as_its_head_does(small_files, tmp_path):
    head = small_files / "head.msh"
    hpcfield.basis(head, points="cortex", rank=96, out=tmp_path / "basis.zarr")
    subject = hpcfield.Subject.load(head)
    keys = {"target_mm": (-35, -15, 55), "roi_radius_mm": 15, "on": "surface", **QUICK}
    solved = subject.optimize("figure8", **keys)
    stored = subject.optimize("figure8", **keys, basis=tmp_path / "basis.zarr")
    np.testing.assert_allclose(stored.target_mm, solved.target_mm, atol=1e-3)
    assert stored.value == pytest.approx(solved.value, rel=0.03)


@pytest.mark.slow
def test_a_study_registers_a_label_volume_once_and_pictures_its_targets(atlas, tmp_path):
    labels = fsaverage_labels(2)
    save(tmp_path / "own.nii.gz", labels.values, np.diag([1 / MM] * 3 + [1]) @ labels.affine)
    rows = "participant_id\thead\nown\town.nii.gz\nknown\tfsaverage-2\n"
    (tmp_path / "participants.tsv").write_text(rows)
    (tmp_path / "study.toml").write_text(f"""
        cohort = {{ participants = "participants.tsv", registration = "deformable" }}
        coil = {{ file = "figure8" }}
        mesh = {{ size_mm = 3 }}
        search = {{ search_radius_mm = 10, step_mm = 2, step_deg = 5 }}
        [[targets]]
        name = "parcel"
        mask = [{json.dumps(str(atlas[0]))}]
        space = "fsaverage"
        labels = ["hand"]
        on = "surface"
        [[targets]]
        name = "crown"
        centre_mm = [-37, -21, 58]
        space = "fsaverage"
        snap = "crown"
    """)
    results = tmp_path / "results"
    with warnings.catch_warnings(record=True, action="always") as caught:
        hpcfield.run(tmp_path / "study.toml")
    assert not any("affine fit" in str(warning.message) for warning in caught)
    assert [path.parent.name for path in results.glob("*/registration.zarr")] == ["own"]
    with (results / "summary.csv").open() as stream:
        table = {(row["participant_id"], row["target"]): row for row in csv.DictReader(stream)}
    # A crown is a ridge, along which the nearest point is ill defined. The next is 12 mm away.
    for target, allowed in (("parcel", 2), ("crown", 6)):
        own, known = (
            np.array([float(table[name, target][f"target_{axis}_mm"]) for axis in "xyz"])
            for name in ("own", "known")
        )
        assert np.linalg.norm(own - known) < allowed
    assert table["own", "crown"]["mni_registration"] == "deformable fit"
    assert float(table["own", "crown"]["snap_moved_mm"]) > 3
    field = xarray.open_zarr(results / "own/crown_field.zarr")
    assert 40 < float(field.view[3].sum()) / 4 < 1.6 * np.pi * 5**2
    assert (field.slices[2].sum(["height", "width"]) > 10).all()
    assert "Least Jacobian" in (results / "report.html").read_text()
    (results / "own/registration.zarr").rename(tmp_path / "removed")
    assert not any(store.tasks_left for store in hpcfield.plan(tmp_path / "study.toml").stores)
