"""What is impossible is refused, what is unlikely is flagged, and trust accepts either."""

import csv
import warnings
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from volumes import ball_labels, centred, save, save_warp

import hpcfield
from hpcfield import InputError, ResultWarning, Subject
from hpcfield.analysis.plausibility.caps import cap_doubts
from hpcfield.analysis.plausibility.coils import coil_doubts
from hpcfield.analysis.plausibility.layers import Layers
from hpcfield.analysis.plausibility.tissues import tissue_doubts
from hpcfield.anatomy.head import Mesh
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.reference_sphere import rough_peak, sphere_field
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.images import read_labels
from hpcfield.model.sensors import eeg_sites
from hpcfield.store.store import Store

pytestmark = pytest.mark.filterwarnings("error::hpcfield.ResultWarning")

NAMES = ("white_matter", "grey_matter", "csf", "bone", "scalp")
RADII_MM = [62, 70, 75, 82, 90]
QUICK = {"search_radius_mm": 4, "step_mm": 4, "step_deg": 30}
MOTOR_MM = [-35, -15, 52]


def ball(tags, radii_mm=RADII_MM):
    labels, affine = ball_labels(radii_mm, 3 * np.eye(3))
    return Volume(np.array([0, *tags], np.uint8)[labels], np.diag([MM, MM, MM, 1]) @ affine)


def doubts_of(volume, **named):
    return tissue_doubts(Layers.of_labels(volume), "head", **named)


@pytest.fixture(scope="module")
def subject(small_files):
    return Subject.load(small_files / "head.msh")


@pytest.fixture(scope="module")
def inside_out(tmp_path_factory):
    """A head that is numbered from the skin inwards."""
    mesh = phantom(1, divisions=7)
    path = tmp_path_factory.mktemp("inside_out") / "head.msh"
    write_gmsh(path, Mesh(mesh.nodes, mesh.tets, 6 - mesh.tags))
    return path


def test_every_other_order_of_five_tissues_is_impossible_and_gets_the_table_that_fits():
    for order in permutations(range(1, 6)):
        doubts = doubts_of(ball(order))
        if order == (1, 2, 3, 4, 5):
            assert not doubts
            continue
        assert [doubt.impossible for doubt in doubts] == [True], order
        assert all(
            f'{tag} = "{name}"' in doubts[0].text for tag, name in zip(order, NAMES, strict=True)
        )


@given(st.permutations(range(1, 6)), st.integers(0, 1000))
def test_the_order_is_found_on_a_real_head_however_it_is_turned(real_labels, order, seed):
    motion = np.eye(4)
    motion[:3, :3] = Rotation.random(rng=seed).as_matrix()
    renumbered = np.array([0, *order], np.uint8)[real_labels.values]
    doubts = doubts_of(Volume(renumbered, motion @ real_labels.affine))
    if list(order) == [1, 2, 3, 4, 5]:
        assert not doubts
    else:
        assert all(
            f'{tag} = "{name}"' in doubts[0].text for tag, name in zip(order, NAMES, strict=True)
        )


@pytest.fixture(scope="module")
def real_labels(shared):
    labels = read_labels(shared / "data/cohort/sub-01_tissues.nii.gz", {})
    return Volume(labels.values[::2, ::2, ::2], labels.affine @ np.diag([2, 2, 2, 1]))


@pytest.mark.parametrize(
    ("tags", "radii_mm", "cause"),
    [
        ((1, 2, 3), [62, 70, 75], "no skull and no scalp"),
        ((1, 2, 3, 4), [62, 70, 75, 82], "no scalp"),
        ((1, 2, 3, 6, 5), RADII_MM, r"eyes (tag 6) has"),
        ((1, 2, 3, 7, 8, 5), [62, 70, 75, 79, 84, 90], "spongy_bone (tag 8) lies outside"),
        ((1, 2, 3, 4, 5), [1.5 * radius for radius in RADII_MM], "a human brain has"),
        ((1, 2, 3, 4, 11, 5), [62, 70, 75, 82, 84, 90], "headreco"),
    ],
)
def test_unlikely_tissues_are_flagged(tags, radii_mm, cause):
    doubts = doubts_of(ball(tags, radii_mm))
    assert cause in doubts[0].text
    assert not any(doubt.impossible for doubt in doubts)
    assert not doubts_of(ball(tags, radii_mm), own_conductivities=tags)


def test_simple_heads_pass():
    assert not doubts_of(ball((2, 4, 5), [75, 82, 90]))
    assert not doubts_of(ball((3, 1, 2, 4, 5), [20, 62, 75, 82, 90])), "CSF only in the ventricles"
    assert not doubts_of(ball((1, 2), [15, 21])), "too small to be meant as a human head"


def test_the_table_is_in_the_files_own_labels():
    table = {10: 5, 20: 4, 30: 3, 40: 2, 50: 1, 60: 0}
    (doubt,) = doubts_of(ball((5, 4, 3, 2, 1)), tags_by_label=table)
    assert '10 = "white_matter"' in doubt.text
    assert '50 = "scalp", 60 = "air"' in doubt.text


def test_an_impossible_head_is_refused_everywhere_until_it_is_trusted(
    inside_out, small_files, tmp_path, cli
):
    with pytest.raises(InputError, match=r"head.msh: white_matter \(tag 1\) lies outside"):
        Subject.load(inside_out)
    Subject.load(inside_out, trust=["tissues"])
    command = ["simulate", inside_out, "--coil", "figure8", "--out", tmp_path / "e.zarr"]
    command += ["--poses", small_files / "poses.csv", "--points", small_files / "points.csv"]
    status, _, error = cli(*command)
    assert (status, "--trust tissues" in error) == (2, True)
    assert not (tmp_path / "e.zarr").exists()
    status, _, error = cli(*command, "--trust", "cap,tissues")
    assert (status, "Warning" in error) == (0, False)
    assert "lies outside" in Store(tmp_path / "e.zarr").attributes["notes"][0]
    status, _, error = cli(*command, "--trust", "tisues")
    assert (status, "Did you mean 'tissues'?" in error) == (2, True)


def test_tags_with_conductivities_of_their_own_are_only_numbers(inside_out):
    own = dict(zip(range(1, 6), [0.465, 0.01, 1.654, 0.275, 0.126], strict=True))
    with pytest.warns(ResultWarning, match="lies outside"):
        Subject.load(inside_out, conductivities=own)


def test_impossible_labels_are_refused_before_they_are_meshed(tmp_path, monkeypatch):
    volume = ball((5, 4, 3, 2, 1))
    labels = save(tmp_path / "a.nii.gz", volume.values, np.diag([1e3, 1e3, 1e3, 1]) @ volume.affine)
    monkeypatch.setattr("hpcfield.model.heads.mesh_labels", None)
    with pytest.raises(InputError, match="lies outside"):
        Subject.load(labels)
    with pytest.raises(InputError, match="lies outside"):
        hpcfield.optimize(labels, coil="figure8", target_mm=[0, 0, 66], out=tmp_path / "o.zarr")
    assert not list(tmp_path.glob("*.zarr"))


@pytest.mark.parametrize("name", BUILTIN_COILS)
def test_a_coil_in_a_wrong_unit_is_flagged(name):
    coil = BUILTIN_COILS[name]()
    assert 0.5 < rough_peak(coil) / sphere_field(coil).peak < 2
    assert not coil_doubts(coil)
    for factor in (1e-3, 1e3):
        assert "Check its units" in coil_doubts(coil.moved(np.eye(4), factor))[0].text


@pytest.mark.parametrize(
    ("tilt_deg", "lift_mm", "cause"),
    [(180, 10, "faces away"), (70, 15, "tilted by"), (0, 40, "from the scalp"), (0, -30, "inside")],
)
def test_a_pose_that_does_not_lie_on_the_head_is_flagged(
    subject, small_files, tilt_deg, lift_mm, cause
):
    matrices = subject.place(["C3", "F4"]).matrix_mm
    matrices[1, :3, 3] -= lift_mm * matrices[1, :3, 2]
    matrices[1, :3, :3] @= Rotation.from_euler("y", tilt_deg, degrees=True).as_matrix()
    with pytest.warns(ResultWarning, match=f"pose2.*{cause}") as caught:
        subject.place(matrices)
    assert len(caught) == 1
    Subject.load(small_files / "head.msh", trust=["poses"]).place(matrices)


@given(st.integers(0, 1000))
def test_a_cap_must_lie_on_the_scalp_and_not_be_mirrored(subject, seed):
    rng = np.random.default_rng(seed)
    scalp = subject.anatomy.scalp
    sites = eeg_sites(subject.anatomy)
    positions = np.array(list(sites.values()))

    def causes(moved):
        return [
            doubt.text for doubt in cap_doubts(dict(zip(sites, moved, strict=True)), scalp, "cap")
        ]

    digitised = positions + 5 * MM * scalp.normals(positions) + rng.normal(0, MM, positions.shape)
    assert not causes(digitised)
    shift = Rotation.random(rng=seed).apply([20 * MM, 0, 0])
    assert "another person's cap" in causes(positions + shift)[0]
    assert "mirrored" in causes(scalp.project(positions * [-1, 1, 1]))[0]


def test_a_cap_is_judged_only_where_it_is_used(subject, small_files, tmp_path):
    rows = [
        f"{name},{x / MM + 20},{y / MM},{z / MM}\n"
        for name, (x, y, z) in eeg_sites(subject.anatomy).items()
    ]
    (tmp_path / "cap.csv").write_text("".join(["name,x_mm,y_mm,z_mm\n", *rows]))
    with_cap = Subject.load(small_files / "head.msh", cap=tmp_path / "cap.csv")
    with_cap.place([0, 0, 90])
    with pytest.warns(ResultWarning, match="cap.csv: its electrodes lie"):
        with_cap.place("C3")


def moved_head(path, shift_mm):
    mesh = phantom(1, divisions=7)
    write_gmsh(path, Mesh(mesh.nodes + MM * np.array(shift_mm), mesh.tets, mesh.tags))
    return path


@pytest.fixture(scope="module")
def affine_mm(subject):
    """From MNI space to the small head."""
    return np.diag([1e3, 1e3, 1e3, 1]) @ subject.anatomy.mni().affine @ np.diag([MM, MM, MM, 1])


def warp_of(path, matrix):
    return save_warp(path, lambda points: points @ matrix[:3, :3].T + matrix[:3, 3])


def test_a_warp_must_lead_from_mni_space_to_this_brain(affine_mm, tmp_path):
    head = moved_head(tmp_path / "head.msh", [0, 5, 12])
    right = affine_mm.copy()
    right[:3, 3] += [0, 5, 12]

    def optimize(matrix, **named):
        loaded = Subject.load(head, warp=warp_of(tmp_path / "warp.nii.gz", matrix), **named)
        return loaded.optimize(
            "figure8", target_mm=MOTOR_MM, space="mni", roi_radius_mm=40, **QUICK
        )

    with warnings.catch_warnings(action="ignore"):
        assert not any("warp.nii" in text for text in optimize(right).warnings)
        with pytest.raises(InputError, match="gz: it leads from the head to MNI space"):
            optimize(np.linalg.inv(right))
        mirrored = right @ np.diag([-1, 1, 1, 1])
        with pytest.raises(InputError, match="gz: it mirrors the head"):
            optimize(mirrored)
        assert optimize(mirrored, trust=["warp"]).target_mm[0] > 0
        foreign = right + np.outer([25, 0, 0, 0], [0, 0, 0, 1])
        assert any("may be another person's" in text for text in optimize(foreign).warnings)


def test_a_region_above_the_brain_is_flagged(subject, tmp_path):
    on_scalp = subject.place("C3", distance_mm=0).matrix_mm[0, :3, 3]
    affine, points = centred((70, 70, 70), 3 * np.eye(3))
    mask = np.linalg.norm(points - on_scalp, axis=-1) < 25
    regions = {
        "its centre lies": {"target_mm": on_scalp, "roi_radius_mm": 25},
        "of it lies above the brain": {"mask": save(tmp_path / "m.nii", mask.astype("u1"), affine)},
    }
    with warnings.catch_warnings(action="ignore"):
        for cause, region in regions.items():
            assert cause in subject.optimize("figure8", **region, **QUICK).warnings[0]
        deep = subject.optimize("figure8", target_mm=0.6 * on_scalp, roi_radius_mm=25, **QUICK)
    assert not any("above the brain" in text for text in deep.warnings)


STUDY = """
[cohort]
participants = "participants.csv"
{trust}
[coil]
file = "figure8"
[[targets]]
name = "M1"
centre_mm = [-35, -15, 52]
space = "mni"
radius_mm = 25
[search]
search_radius_mm = 8
step_mm = 4
step_deg = 30
[group]
"""


@pytest.mark.slow
def test_a_collapsed_registration_is_flagged_in_the_summary_and_stays_out_of_the_group(
    small_files, affine_mm, tmp_path, cli
):
    warp_of(tmp_path / "good.nii.gz", affine_mm)
    collapsed = affine_mm @ np.diag([0.6, 0.6, 0.6, 1])
    collapsed[:3, 3] += [-35, -10, 45]
    warp_of(tmp_path / "bad.nii.gz", collapsed)
    head = small_files / "head.msh"
    (tmp_path / "participants.csv").write_text(
        f"participant_id,head,warp\na,{head},good.nii.gz\nb,{head},bad.nii.gz\nc,{head},\n"
    )

    def run(trust):
        (tmp_path / "study.toml").write_text(STUDY.format(trust=trust))
        status, _, error = cli("run", tmp_path / "study.toml")
        assert status == 0, error
        with (tmp_path / "results/summary.csv").open() as stream:
            rows = {row["participant_id"]: row for row in csv.DictReader(stream)}
        return rows, error, (tmp_path / "results/report.html").read_text()

    flag = "stays out of the group"
    rows, error, report = run("")
    assert flag in rows["b"]["warnings"]
    assert flag in error
    assert flag in report
    assert flag not in rows["a"]["warnings"]
    assert [name for name, row in rows.items() if row["group_loss"] == "n/a"] == ["b"]
    solved = Store(tmp_path / "results/b/M1.zarr").records.read("finish")
    rows, error, report = run('trust = ["warp"]')
    assert flag not in rows["b"]["warnings"] + error + report
    assert rows["b"]["group_loss"] != "n/a"
    assert Store(tmp_path / "results/b/M1.zarr").records.read("finish") == solved
