"""Files that were written after public bug reports, through the commands that users run on them.

Their right values come from closed forms, from geometry, or from their formats' definitions.
"""

import csv
import json
import shlex
import shutil

import nibabel
import numpy as np
import pytest
import xarray

import hpcfield
from hpcfield.anatomy.phantoms import phantom
from hpcfield.arrays import MM
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.images import read_warp
from hpcfield.formats.pose_table import MATRIX

pytestmark = pytest.mark.slow

SPHERE = "simulate sphere --points points.csv"
ORIGIN = [-48, 0, 83.138]
Z_AXIS = [0.5, 0, -0.866]
QUICK = "--search-radius-mm 4 --step-mm 4 --step-deg 30"


class Case:
    """A copy of one case's folder, in which commands run."""

    def __init__(self, folder, cli):
        self.folder = folder
        self.cli = cli
        self.outputs = 0
        self.messages = ""

    def attempt(self, command, suffix=None):
        self.outputs += 1
        out = self.folder / f"out{self.outputs}{suffix}"
        words = shlex.split(command) + (["--out", out] if suffix else [])
        status, printed, self.messages = self.cli(*words)
        return status, printed, out

    def made(self, command, suffix):
        status, _, out = self.attempt(command, suffix)
        assert status == 0, self.messages
        return out

    def flagged(self, command, suffix=".zarr"):
        """Return the refusal or the warnings, of which there must be one."""
        status, _, _ = self.attempt(command, suffix)
        assert {0: "Warning: ", 2: "Error: "}[status] in self.messages
        return self.messages

    def facts(self, command, suffix=".zarr"):
        status, printed, _ = self.attempt(f"{command} --json", suffix)
        assert status == 0, self.messages
        return json.loads(printed)

    def store(self, command):
        return xarray.open_zarr(self.made(command, ".zarr"))

    def magnitudes(self, command):
        return np.linalg.norm(self.store(command)["E"], axis=-1)

    def rows(self, command):
        with self.made(command, ".csv").open(encoding="utf-8-sig") as stream:
            return list(csv.DictReader(stream))

    def matrices(self, command):
        rows = self.rows(command)
        return np.array([[float(row[name]) for name in MATRIX] for row in rows]).reshape(-1, 3, 4)


@pytest.fixture
def case(shared, tmp_path, monkeypatch, cli):
    def enter(name):
        folder = shutil.copytree(shared / "faults" / name, tmp_path / name)
        monkeypatch.chdir(folder)
        return Case(folder, cli)

    return enter


def test_labels_in_another_order(case):
    here = case("labels-other-order")
    search = "--coil coil.ccd --target=0,0,71 --roi-radius-mm 10"
    message = here.flagged(f"optimize a.nii.gz {search}")
    entries = message.split("{ ")[1].split(" }")[0].replace('"', "").split(", ")
    table = "\n".join(["label,tissue", *entries]).replace(" = ", ",")
    (here.folder / "tissues.csv").write_text(table)
    mesh = here.made("mesh a.nii.gz --tissues tissues.csv --size-mm 3", ".msh")
    assert here.facts(f"optimize {mesh} {search}")["best"]["value"] == pytest.approx(0.922, 0.02)
    assert "no skull" in here.flagged("mesh c.nii.gz --size-mm 5", ".msh")


def test_groups_of_a_gmsh_mesh(case):
    options = "--coil figure8 --poses pose.csv"
    for name in ("gmsh-physical-names", "gmsh-entity-as-tissue"):
        here = case(name)
        wanted = here.magnitudes(f"simulate reference.msh {options}")
        found = here.magnitudes(f"simulate a.msh {options}")
        assert np.nanmax(found) == pytest.approx(np.nanmax(wanted), 1e-3)
    for name in "bc":
        assert "group" in here.flagged(f"simulate {name}.msh {options}")


@pytest.mark.parametrize(("name", "tag", "field"), [("a", 11, 0.031), ("b", 12, 0.035)])
def test_air_of_headreco(case, name, tag, field):
    here = case("headreco-air-tags")
    (here.folder / "m2m_s").mkdir()
    here.made(f"mesh {name}.nii.gz --size-mm 4", ".msh").rename("s.msh")
    command = "tes m2m_s --montage montage.toml --points points.csv"
    assert f"--conductivity {tag}=1e-6" in here.flagged(command)
    found = here.magnitudes(f"{command} --conductivity {tag}=1e-6")
    assert found.item() == pytest.approx(field, 0.1)
    assert "Warning" not in here.messages


def test_tiny_elements(case):
    command = "simulate a.msh --coil coil.ccd --poses pose.csv --points elements"
    assert case("mesh-tiny-elements").magnitudes(command).max() == pytest.approx(2.30, 0.01)


def test_coils_on_grids(case):
    assert "curl" in case("coil-b-field").flagged(f"{SPHERE} --coil a.nii.gz --poses pose.csv")
    coils = case("coil-grid-through-windings").facts("coils a.nii.gz a.ccd", None)["coils"]
    assert [coil["peak_v_per_m"] for coil in coils] == pytest.approx([1.5, 1.5], 0.01)


@pytest.mark.parametrize(
    ("name", "command", "suffix", "cause"),
    [
        ("pose-faces-away", f"{SPHERE} --coil figure8 --poses a.txt", ".zarr", "faces away"),
        ("matrix-transposed", "poses a.csv", ".csv", "transpose"),
        ("matrix-transposed", "poses b.csv --head sphere", ".csv", "matrix"),
        ("cap-other-frame", "poses poses.csv --head sphere --cap a.csv", ".csv", "another person"),
        ("table-open-quote", "plan a.toml", None, "quot"),
        ("column-near-miss", "plan a.toml", None, "caps"),
        ("column-near-miss", "poses b.csv --head sphere", ".csv", "dist_mm"),
        ("column-near-miss", "coils c.csv", None, "wire_id"),
        ("brainsight-pointer-samples", "poses a.txt", ".csv", "pointer"),
        ("brainsight-pointer-samples", "poses b.txt", ".csv", "Crosshairs Driver"),
        ("xml-declared-encoding", "poses c.csv --head sphere", ".csv", "1252"),
        ("cohort-bids-layout", "plan b.toml", None, "m2m_02"),
        ("nifti-qform-sform", "mesh a.nii.gz --size-mm 6", ".msh", "sform"),
        ("nifti-qform-sform", "mesh b.nii.gz --size-mm 6", ".msh", "sform"),
        ("nifti-header-crash", "mesh c.nii.gz", ".msh", "c.nii.gz"),
        ("limits", "mesh a.nii.gz", ".msh", "a.nii.gz"),
        ("limits", "plan c.toml", None, "c.toml"),
        ("limits", "coils d.ccd", None, "d.ccd"),
        ("limits", "poses e.mrk", ".csv", "e.mrk"),
        ("misleading-messages", "basis a.msh", ".zarr", "Git LFS"),
        ("misleading-messages", "mesh d.dscalar.nii", ".msh", "CIFTI"),
        ("wire-label-message", "coils a.csv", None, "wire"),
    ],
)
def test_flags(case, name, command, suffix, cause):
    assert cause in case(name).flagged(command, suffix)


def test_caps(case):
    def site(here, cap, poses="poses.csv", head="sphere"):
        return here.matrices(f"poses {poses} --head {head} --cap {cap}")[0, :, 3]

    here = case("cap-other-frame")
    site(here, "right.csv")
    assert "Warning" not in here.messages
    here = case("cap-type-column")
    wanted = site(here, "reference.csv", head="phantom-1")
    for name in "acd":
        np.testing.assert_allclose(site(here, f"{name}.csv", head="phantom-1"), wanted)
    here = case("caps-other-formats")
    for cap in ("a.sfp", "b.txt"):
        np.testing.assert_allclose(site(here, cap), [-58.9, -5.2, 70.5], atol=4.1)
    here = case("cap-old-names")
    as_t6, as_p8 = here.matrices("poses a.csv --head sphere --cap a.cap.csv")[:, :, 3]
    np.testing.assert_allclose(as_t6, as_p8)


def test_the_electrode_iz(case, shared):
    here = case("cap-iz-electrode")
    assert here.store("leadfield sphere --cap a.csv --points points.csv").sizes["sensor"] == 4
    cap = shared / "data/caps/EEG10-10_UI_Jurak_2007.csv"
    command = f"check {cap} --json"
    assert "76 electrodes" in json.loads(here.attempt(command)[1])["files"][0]["content"]


def test_a_subjects_folder_is_found_however_its_path_is_spelt(case, monkeypatch):
    here = case("m2m-dotdot")
    wanted = here.matrices("poses m2m_ernie/tms/poses.csv --head m2m_ernie")
    other = here.matrices("poses m2m_ernie/tms/poses.csv --head m2m_all/m2m_bert")
    monkeypatch.chdir("m2m_ernie/tms")
    np.testing.assert_allclose(here.matrices("poses poses.csv --head ../ernie.msh"), wanted)
    np.testing.assert_allclose(other, wanted)


def test_the_direction_of_a_warp(case):
    here = case("warp-direction")
    command = "optimize phantom-1 --coil figure8 --target=-35,-15,52 --roi-radius-mm 10 --space mni"
    shutil.copy("a/Conform2MNI_nonl.nii.gz", "renamed.nii.gz")
    assert "from the head to MNI space" in here.flagged(f"{command} --warp renamed.nii.gz")
    assert "mirrors" in here.flagged(f"{command} --warp b.nii.gz")
    best = here.facts(f"{command} --warp MNI2Conform_nonl.nii.gz")["best"]
    assert "--trust" not in here.messages
    np.testing.assert_allclose(np.array(best["matrix"])[:3, 3], [-54, 0, 72], atol=2)


@pytest.mark.parametrize("name", ["nifti-scaled-labels", "nifti-vox-offset"])
def test_masks_as_programs_save_them(case, name):
    here = case(name)
    values = [
        here.facts(f"optimize phantom-1 --coil figure8 --mask {mask}.nii.gz --label 1 {QUICK}")
        for mask in ("a", "reference")
    ]
    assert values[0]["best"]["value"] == pytest.approx(values[1]["best"]["value"], 1e-6)


def test_a_mask_of_few_voxels(case, real_mesh):
    command = f"optimize {real_mesh('coarse')} --coil figure8 --mask a.nii.gz {QUICK}"
    here = case("mask-few-voxels")
    mask = nibabel.load("a.nii.gz")
    voxels = nibabel.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata()))
    centre = here.facts(command)["target"]["centre_mm"]
    assert np.linalg.norm(centre - voxels.mean(axis=0)) < 3


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("nifti-scaled-labels", "c.nii.gz"),
        ("nifti-nan-background", "a.nii.gz"),
        ("nifti-header-crash", "a.nii.gz"),
        ("nifti-header-crash", "b.nii.gz"),
        ("mgz-refused", "a.mgz"),
        ("tissue-names", "labels.nii.gz --tissues a.csv"),
        ("tissue-names", "labels.nii.gz --tissues b.tsv"),
    ],
)
def test_labels_as_programs_save_them(case, name, labels):
    made = case(name).facts(f"mesh {labels} --size-mm 6", ".msh")
    assert made["tetrahedra"] > 1000
    assert made["inverted"] == 0


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("brainsight-other-frames", "a.txt --image T1.nii.gz"),
        ("brainsight-other-frames", "c.txt --image T1.nii.gz"),
        ("simnibs-position-lists", "a.csv"),
        ("simnibs-position-lists", "c.mat"),
    ],
)
def test_poses_in_other_frames_and_formats(case, name, arguments):
    matrix = case(name).matrices(f"poses {arguments}")[0]
    np.testing.assert_allclose(matrix[:, 3], ORIGIN, atol=0.01)
    np.testing.assert_allclose(matrix[:, 2], Z_AXIS, atol=1e-3)


def test_brainsights_names_and_targets(case):
    assert len(case("brainsight-hash-name").rows("poses a.txt")) == 4
    here = case("brainsight-resaved")
    np.testing.assert_allclose(here.matrices("poses a.txt"), here.matrices("poses b.txt"))
    here = case("brainsight-hash-written")
    lines = here.made("poses a.csv --head sphere", ".txt").read_text().splitlines()
    assert len([line for line in lines if line and not line.startswith("#")]) == 3
    here = case("brainsight-cortical-target")
    found = here.magnitudes(f"{SPHERE} --coil coil.ccd --poses a.txt --solver fem2")
    assert found.max(axis=1) == pytest.approx([1.136, 1.131], 0.01)


@pytest.mark.parametrize("name", ["a", "b"])
def test_poses_in_mni_space_go_through_the_heads_own_warp(case, shared, name):
    here = case("localite-mni")
    by_fit = here.matrices(f"poses {name}.xml --head phantom-1")[0, :, 3]
    assert "an affine fit" in here.messages
    (here.folder / "m2m_p/toMNI").mkdir(parents=True)
    write_gmsh(here.folder / "m2m_p/p.msh", phantom(1))
    shutil.copy(shared / "faults/warp-direction/MNI2Conform_nonl.nii.gz", "m2m_p/toMNI")
    by_warp = here.matrices(f"poses {name}.xml --head m2m_p")[0, :, 3]
    solved = here.store(f"simulate m2m_p --coil figure8 --poses {name}.xml")
    assert "its warp" in here.messages
    np.testing.assert_allclose(solved["matrix_mm"][0, :3, 3], by_warp, atol=1e-3)
    assert np.linalg.norm(by_warp - by_fit) > 1
    if name == "a":
        carried = read_warp(here.folder / "m2m_p/toMNI/MNI2Conform_nonl.nii.gz")(
            MM * np.array([ORIGIN])
        )
        wanted = hpcfield.Subject.load("m2m_p").place(carried / MM).matrix_mm[0, :3, 3]
        np.testing.assert_allclose(by_warp, wanted, atol=0.1)


def test_a_cohort_in_bids_layout(case):
    stores = case("cohort-bids-layout").facts("plan a.toml", None)["stores"]
    assert len([store for store in stores if store["kind"] == "optimize"]) == 2


def test_exports_on_a_users_grid_or_surface(case):
    here = case("gifti-freesurfer-cras")
    store = here.made("simulate sphere --coil figure8 --poses pose.csv", ".zarr")
    values = [
        nibabel.load(here.made(f"export {store} --like {like}", ".func.gii")).agg_data()
        for like in ("lh.pial", "a.gii", "b.gii")
    ]
    assert np.isfinite(values[0]).any()
    np.testing.assert_allclose(values[1:], [values[0]] * 2, rtol=1e-4)
    here = case("export-like")
    for name in "abc":
        like = nibabel.load(f"{name}.nii.gz")
        image = nibabel.load(here.made(f"export {store} --like {name}.nii.gz", ".nii.gz"))
        np.testing.assert_allclose(image.affine, like.affine, atol=1e-4)
        for code in ("sform_code", "qform_code"):
            assert image.header[code] == like.header[code]
