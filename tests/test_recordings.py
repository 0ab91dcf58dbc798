"""Navigators' files in other frames, with other tools, and after other programs saved them."""

import csv
import io
import json

import nibabel
import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.volumes import Volume
from hpcfield.errors import InputError
from hpcfield.formats.memory import memory_file
from hpcfield.formats.navigators.ant import ant_file
from hpcfield.formats.navigators.localite import localite_file
from hpcfield.formats.poses import count_poses, read_poses, write_poses
from hpcfield.formats.sites import SiteFinder
from hpcfield.store.variables import from_mm, in_mm

# A coil 4 mm above a sphere of 92 mm.
M1 = np.array([[-0.8, 0, 0.6, -57.6], [0, 1, 0, 0], [-0.6, 0, -0.8, 76.8], [0, 0, 0, 1]])
COLUMNS = ["Loc. X", "Loc. Y", "Loc. Z", *(f"m{a}n{b}" for a in range(3) for b in range(3))]
GRID = np.array([[4.0, 0, 0, -98], [0, 4, 0, -98], [0, 0, 4, -98], [0, 0, 0, 1]])


@pytest.fixture(scope="module")
def on_sphere():
    import trimesh

    sphere = trimesh.creation.icosphere(4, 0.092)
    scalp = Scalp(np.array(sphere.vertices), np.array(sphere.faces, np.int32))
    return SiteFinder(scalp=lambda: scalp)


def moved(degrees=0, shift=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift
    return matrix


def cells(pose):
    return [f"{value:.4f}" for value in np.r_[pose[:3, 3], -pose[:3, 0], pose[:3, 1], -pose[:3, 2]]]


def export(targets=(), tools=(), frame="NIfTI:Aligned"):
    """Return the rows of a Brainsight file with named targets, and a sample at M1 for each tool."""
    rows = [["# Version: 12"], [f"# Coordinate system: {frame}"], ["# Units: millimetres, degrees"]]
    rows.append(["# Target Name", *COLUMNS])
    rows += [[name, *cells(pose)] for name, pose in dict(targets).items()]
    rows.append(["# Sample Name", "Index", *COLUMNS, "Crosshairs Driver"])
    rows += [[f"Sample {n}", str(n), *cells(M1), tool] for n, tool in enumerate(tools, 1)]
    return [*rows, ["# Session Name", *COLUMNS], ["Session 1", *cells(M1)]]


def as_file(rows):
    return memory_file("poses", ".txt", "\n".join(map("\t".join, rows)).encode())


def t1(path, sform, qform, shape=(50, 50, 50)):
    image = nibabel.Nifti1Image(np.zeros(shape, "u1"), None)
    image.set_sform(sform, "aligned")
    image.set_qform(qform, "scanner")
    nibabel.save(image, path / "T1.nii")
    return path / "T1.nii"


def assert_pose(table, expected=M1, row=0):
    np.testing.assert_allclose(in_mm(table.values[row]), expected, atol=1e-3)


def test_a_name_with_a_hash_does_not_end_its_table():
    names = ["M1", "# 2 premotor", "#", "# Sample Name", '"open']
    rows = export(dict.fromkeys(names, M1))
    rows.insert(5, ["# a remark"])
    assert read_poses(as_file(rows)).names == names


def test_no_written_row_starts_with_a_hash(tmp_path):
    matrices = from_mm(np.array([M1] * 3))
    notes = write_poses(tmp_path / "t.txt", ["#1", " # 2", "a"], matrices, np.full(3, 1e6))
    rows = (tmp_path / "t.txt").read_text().splitlines()[-3:]
    assert [row.split("\t")[0] for row in rows] == ["_#1", "_#2", "a"]
    assert "'#1' is written as '_#1'" in notes[0]


@pytest.mark.parametrize("delimiter", "\t;,")
@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_file_that_a_spreadsheet_saved_again(delimiter, decimal, quoting):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    for row in export({"left, M1": M1}, ["Coil 1"]):
        numbers = [cell if "Loc" in cell else cell.replace(".", decimal) for cell in row]
        writer.writerow(numbers + [""] * (15 - len(row)))
    table = read_poses(memory_file("poses", ".csv", text.getvalue().encode()))
    assert table.names == ["left, M1", "Sample 1"]
    assert_pose(table)


@pytest.mark.parametrize("name", ["# Sample\tName", "#\xa0Sample\xa0Name", "#sample_name"])
def test_other_spellings_of_the_first_name_of_the_header(name):
    rows = export(tools=["Coil 1"])
    rows[4][0] = name
    assert_pose(read_poses(as_file(rows)))


@pytest.mark.parametrize(
    ("tools", "kept", "warning"),
    [
        (["Coil 1", "Coil 1"], "12", None),
        (["Coil 1", "Pointer", "Coil 1"], "13", "left out: 'Pointer' (1)"),
        (["P-970", "P-970", "LCT 8"], "3", "left out: 'P-970' (2)"),
        (["Stift", "Stift", "Spule"], "123", "'Spule' (1), 'Stift' (2)"),
        (["Pointer"], "1", "every sample seems to be a pointer"),
    ],
)
def test_samples_of_a_pointer_are_left_out_or_flagged(tools, kept, warning):
    table = read_poses(as_file(export(tools=tools)))
    assert table.names == [f"Sample {number}" for number in kept]
    assert [warning in note for note in table.notes] == ([True] if warning else [])


def test_a_target_in_the_brain_is_kept_apart_from_the_samples(on_sphere):
    targets = {"hand knob": moved(shift=(15, 0, -20)) @ M1, "coil": M1}
    table = read_poses(as_file(export(targets, ["Coil 1"])), on_sphere)
    assert table.names == ["coil", "Sample 1"]
    assert table.is_planned.tolist() == [True, False]
    assert "('hand knob'): this planned target is 21 mm below" in table.notes[0]
    assert "Export the samples" in read_poses(as_file(export(targets)), on_sphere).notes[0]


@pytest.mark.parametrize("frame", ["NIfTI:Scanner", "NIfTI:S:Aligned"])
def test_a_nifti_frame_needs_the_t1(tmp_path, frame):
    file = as_file(export({"a": M1}, frame=frame))
    assert count_poses(file) == 1
    with pytest.raises(InputError, match="--image T1"):
        read_poses(file)
    table = read_poses(file, SiteFinder(t1=t1(tmp_path, GRID, GRID)))
    assert_pose(table)
    assert not table.notes


@pytest.mark.parametrize("frame", ["NIfTI:Scanner", "NIfTI:Q:Scanner"])
def test_poses_in_the_qform_are_carried_to_the_sform(tmp_path, frame):
    scanner = moved(20, (5, -9, 30))
    file = as_file(export({"a": scanner @ M1}, frame=frame))
    table = read_poses(file, image=t1(tmp_path, GRID, scanner @ GRID))
    assert_pose(table)
    assert "differ" in table.notes[0]


@pytest.mark.parametrize("degrees", [0, 15])
@pytest.mark.parametrize(
    "storage", [np.eye(4), [[-1, 0, 0, 49], [0, 0, 1, 0], [0, -1, 0, 49], [0, 0, 0, 1]]]
)
def test_the_frame_of_the_corner_voxel(tmp_path, on_sphere, degrees, storage):
    from_corner = moved(shift=(98, 98, 98)) @ np.diag([-1, -1, 1, 1]) @ M1
    file = as_file(export({"a": from_corner}, frame="Brainsight"))
    affine = moved(degrees) @ GRID @ storage
    table = read_poses(file, on_sphere, image=t1(tmp_path, affine, affine))
    assert_pose(table, moved(degrees) @ M1)
    assert "against the scalp" in table.notes[0]
    with pytest.raises(InputError, match="mm from the scalp"):
        read_poses(file, on_sphere, image=t1(tmp_path, GRID, GRID, (50, 80, 50)))


@pytest.mark.parametrize("has_warp", [False, True])
def test_poses_in_mni_space_are_carried_to_the_scalp(on_sphere, has_warp):
    affine = moved(30) @ np.diag([0.9, 0.9, 0.9, 1])
    uncovered = Volume(np.zeros((2, 2, 2, 3)), np.diag([1e-3, 1e-3, 1e-3, 1]))
    mni = MniMap(affine, uncovered if has_warp else None)
    data = localite_file(["a", "b"], from_mm(np.array([M1, M1 * np.nan])))
    file = memory_file("poses", ".xml", data.replace(b'"RAS"', b'"MNI"'))
    with pytest.raises(InputError, match=r"MNI space\. Name the head"):
        read_poses(file)
    table = read_poses(file, SiteFinder(scalp=on_sphere.scalp, mni=lambda: mni))
    expected = moved(30) @ M1
    np.testing.assert_allclose(in_mm(table.values[0])[:3, 3], expected[:3, 3], atol=0.5)
    np.testing.assert_allclose(table.values[0, :3, :3], expected[:3, :3], atol=0.01)
    assert table.tracked.tolist() == [True, False]
    assert "MNI space" in table.notes[0]


@pytest.mark.parametrize(
    ("name", "declared", "saved"),
    [
        ("ręka łokieć", "ISO-8859-2", "ISO-8859-2"),
        ("sağ başparmak", "windows-1254", "windows-1254"),
        ("運動野", "Shift_JIS", "Shift_JIS"),
        ("ręka", "ISO-8859-2", "utf-8"),
        ("ręka", "UTF-8", "utf-16"),
    ],
)
def test_xml_is_read_in_the_encoding_that_it_declares(name, declared, saved):
    text = localite_file([name], from_mm(M1[None])).decode().replace("UTF-8", declared)
    table = read_poses(memory_file("poses", ".xml", text.encode(saved)))
    assert (table.names, table.notes) == ([name], [])


def test_a_transposed_matrix_in_a_navigators_file_is_refused():
    document = json.loads(ant_file(["a"], from_mm(M1[None]), None))
    pose = document["TargetMarkers"][0]["CoilTarget"]["CoilPose"]
    pose["RigidTransformMatrix4x4"] = M1.T.tolist()
    with pytest.raises(InputError, match=r"marker 1.*transpose it"):
        read_poses(memory_file("poses", ".mrk", json.dumps(document).encode()))


def test_a_coilpos_row_is_origin_z_y_and_distance():
    text = b"Fiducial,0,92,0,Nz\nCoilPos,-57.6,0,76.8,0.6,0,-0.8,0,1,0,4,M1\n"
    table = read_poses(memory_file("poses", ".csv", text))
    assert table.names == ["M1"]
    assert_pose(table)


def session(lists, **options):
    stream = io.BytesIO()
    savemat(stream, {"type": "SESSION", "poslist": np.array(lists, object)}, **options)
    return memory_file("poses", ".mat", stream.getvalue())


@pytest.mark.parametrize("compressed", [False, True])
def test_the_positions_of_a_saved_session(compressed):
    fields = [("name", "O"), ("didt", "O"), ("matsimnibs", "O")]
    positions = np.array([("côté", 8e7, M1), ("", [], moved(30) @ M1)], fields)
    lists = [{"fnamecoil": "a.ccd", "pos": positions}, {"type": "TDCSLIST", "currents": [1, -1]}]
    table = read_poses(session(lists, do_compression=compressed))
    assert (table.names, table.didt.tolist(), table.notes) == (["côté", "pose2"], [8e7, 1e6], [])
    assert_pose(table)
    assert_pose(table, moved(30) @ M1, row=1)


def test_a_position_without_a_matrix_is_placed_on_the_scalp(on_sphere):
    position = {"matsimnibs": [], "centre": [-48, 0, 64], "pos_ydir": [-55, 20, 74], "distance": 4}
    file = session([{"pos": position}])
    assert count_poses(file) == 1
    with pytest.raises(InputError, match="Name the head"):
        read_poses(file)
    pose = in_mm(read_poses(file, on_sphere).values[0])
    np.testing.assert_allclose(pose[:3, 3], M1[:3, 3], atol=0.5)
    np.testing.assert_allclose(pose[:3, :3], M1[:3, :3], atol=0.04)


def test_real_recordings_raise_no_warning_but_for_untracked_pulses(shared):
    reference = json.loads((shared / "reference/navigator_poses.json").read_text())
    for name, expected in reference.items():
        if expected not in ("refused", []):
            notes = read_poses(shared / "data/navigators" / name).notes
            assert all("not tracked" in note for note in notes), notes
