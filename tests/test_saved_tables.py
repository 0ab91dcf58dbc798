"""Tables with stray quotes, near misses and other code pages; workbooks; subjects' folders."""

import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from hpcfield.errors import InputError
from hpcfield.formats.memory import memory_file
from hpcfield.formats.participants import read_participants
from hpcfield.formats.points import count_points, read_points
from hpcfield.formats.pose_table import MATRIX
from hpcfield.formats.poses import read_poses
from hpcfield.formats.subject_folder import beside, mesh_of
from hpcfield.formats.table import read_table

SITE = "name,x_mm,y_mm,z_mm,angle_deg"
M1 = np.array([[-0.8, 0, 0.6, -57.6], [0, 1, 0, 10.5], [-0.6, 0, -0.8, 76.8], [0, 0, 0, 1]])


def table(text, encoding="utf-8"):
    return memory_file("table", ".csv", text.encode(encoding))


def joined(values):
    return ",".join(map(str, np.ravel(values)))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return memory_file("table", ".xlsx", stream.getvalue())


def noted(delimiter, *notes):
    rows = [("participant_id", "head", "notes")]
    rows += [(f"s{number}", "a.msh", note) for number, note in enumerate(notes)]
    return table("\n".join(map(delimiter.join, rows)))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "notes", [('"', "b", "c"), ('"', "b", '"'), ('"moved', "b", '5"'), ('"b', '"c"'), ('"',)]
)
def test_a_stray_quote_swallows_no_rows(delimiter, notes):
    with pytest.raises(InputError, match="line 3: a quote"):
        read_participants(noted(delimiter, "a", *notes))


@pytest.mark.parametrize("delimiter", ",;\t")
def test_notes_may_have_quotes_and_several_lines(delimiter):
    rows = read_participants(noted(delimiter, '"moved,\ntired, late, ""ill""; ok"', '5" tall', ""))
    assert [row.name for row in rows] == ["s0", "s1", "s2"]


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        ("dist_mm", "distance_mm"),
        ("Distance (cm)", "distance_mm"),
        ("coilDistance", "distance_mm"),
        ("gap_mm", "distance_mm"),
        ("coil_didt_a_per_us", "didt_a_per_us"),
        ("dI/dt (A/s)", "didt_a_per_us"),
    ],
)
def test_a_near_miss_among_poses_is_refused(header, meant):
    with pytest.raises(InputError, match=f"If you mean {meant},"):
        read_poses(table(f"{SITE},{header}\nM1,0,0,92,0,10"))


def test_a_column_that_only_resembles_a_known_one_gets_a_warning():
    poses = read_poses(table(f"{SITE},max_didt,site_name,mep_uv\nM1,0,0,92,0,150,a,1"))
    (note,) = poses.notes
    assert "'max_didt' is ignored" in note
    assert not read_poses(table(f"{joined(MATRIX)},coil_distance\n{joined(M1[:3])},4")).notes


@pytest.mark.parametrize("header", ["wire_id", "Wires", "wire no.", "loop"])
def test_a_near_miss_of_a_short_name_is_refused(header):
    with pytest.raises(InputError, match="If you mean wire,"):
        read_table(table(f"{header},x_mm\nleft,1"), ("wire", "x_mm"))


@pytest.mark.parametrize("header", ["caps", "warp_file", "wrap", "capfile", "my_own_tensor"])
def test_an_unknown_column_of_files_is_refused(header):
    with pytest.raises(InputError, match=f"'{header}' names files"):
        read_participants(table(f"participant_id,head,cap_size,{header}\na,a.msh,56,b.nii.gz"))


def test_other_facts_about_participants_are_ignored():
    text = "participant_id,Head (cm),eeg_cap,handedness,gap\na,56.5,64 channels,R,1"
    assert read_participants(table(text), "{participant_id}.msh")[0].head == "a.msh"


def test_a_name_with_a_hash_is_data_even_among_empty_cells():
    text = f"{SITE},distance_mm\n# a remark,,,,,\n#2,0,0,92,0,\n"
    assert read_poses(table(text)).names == ["#2"]


def test_an_assumed_code_page_is_named():
    text = f"{SITE}\nręka,0,0,92,0"
    assert not read_poses(table(text)).notes
    (note,) = read_poses(table(text, "cp1250")).notes
    assert "line 2" in note
    assert "Windows-1252 was assumed" in note


def test_a_transposed_matrix_is_flagged():
    header = joined([*MATRIX, "m30", "m31", "m32", "m33"])
    poses = read_poses(table(f"{header}\n{joined(M1)}"))
    np.testing.assert_allclose(poses.values[0, :3, 3] * 1e3, M1[:3, 3])
    assert not poses.notes
    with pytest.raises(InputError, match=r"line 2.*transpose it"):
        read_poses(table(f"{header}\n{joined(M1.T)}"))
    assert "transpose" in read_poses(table(f"{joined(MATRIX)}\n{joined(M1.T[:3])}")).notes[0]


@pytest.mark.parametrize(
    ("site", "warning"),
    [
        ("-55.2,10.5,73.6,0", None),
        ("-45.6,10.5,60.8,", None),
        ("45,-15,70,0", "site is 106 mm from the coil"),
        ("-55.2,10.5,73.6,45", "angle_deg is 45°"),
    ],
)
def test_a_matrix_and_a_site_that_disagree_are_flagged(site, warning):
    poses = read_poses(table(f"{SITE},{joined(MATRIX)}\nM1,{site},{joined(M1[:3])}"))
    assert [warning in note for note in poses.notes] == ([True] if warning else [])


def test_simnibs_positions_are_points():
    points = read_points(table("Generic,-25.0,0,70,hand\nGeneric,0,30,68\n"))
    np.testing.assert_allclose(points * 1e3, [[-25, 0, 70], [0, 30, 68]])
    with pytest.raises(InputError, match="line 2: a row of the type 'total'"):
        read_points(table("Generic,-25.0,0,70,hand\nTotal,-25,0,70\n"))


def test_a_workbook_reads_like_a_csv():
    rows = [["My points"], [], [None, "Z (mm)", "x_mm", "y_mm"], [None, 30, 1.5, "-2,5"]]
    file = saved(workbook(notes=[["Nothing here"]], points=rows))
    np.testing.assert_allclose(read_points(file) * 1e3, [[1.5, -2.5, 30]])
    assert 1 <= count_points(file) <= 2


def test_identifiers_in_a_workbook_are_as_it_shows_them():
    book = workbook(a=[["participant_id", "head"], [7, 'a\t"b".msh'], [8.0, "b.msh"]])
    book["a"]["A2"].number_format = "000"
    rows = read_participants(saved(book))
    assert [(row.name, row.head) for row in rows] == [("007", 'a\t"b".msh'), ("8", "b.msh")]


def test_unclear_workbooks_are_refused():
    rows = [[*SITE.split(","), "distance_mm"], ["M1", 0, 0, 92, 0, 4]]
    book = workbook(old=rows, new=rows)
    with pytest.raises(InputError, match="'old' and 'new' both"):
        read_poses(saved(book))
    book["old"].sheet_state = "hidden"
    book.active = 1
    assert read_poses(saved(book)).names == ["M1"]
    book["new"]["F2"] = "=2*5"
    with pytest.raises(InputError, match=r"line 2, column distance_mm.*formula"):
        read_poses(saved(book))


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(65 * 2**20))
    with pytest.raises(InputError, match="over the limit"):
        read_points(memory_file("points", ".xlsx", stream.getvalue()))


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


@pytest.mark.parametrize(
    ("start", "head", "folder"),
    [
        ("m2m_ernie/tms", "../ernie.msh", "m2m_ernie"),
        ("m2m_ernie/tms", "..", "m2m_ernie"),
        ("m2m_ernie", "ernie.msh", "m2m_ernie"),
        (".", "link", "m2m_ernie"),
        (".", "link/ernie.msh", "m2m_ernie"),
        (".", "deep/../ernie.msh", "m2m_ernie"),
        (".", "head.msh", "m2m_ernie"),
        (".", "m2m_all/m2m_bert", "m2m_all/m2m_bert"),
        (".", "m2m_all/bert.msh", "m2m_all/m2m_bert"),
        ("m2m_all/m2m_bert", ".", "m2m_all/m2m_bert"),
        (".", "sub-01", "sub-01/m2m_01"),
    ],
)
def test_the_subjects_folder_is_found_however_it_is_spelt(
    tmp_path, monkeypatch, start, head, folder
):
    touch(tmp_path, "m2m_ernie/ernie.msh", "m2m_ernie/tms/a", "m2m_all/bert.msh")
    touch(tmp_path, "sub-01/m2m_01/01.msh", f"{folder}/eeg_positions/Fiducials.csv")
    (tmp_path / "link").symlink_to("m2m_ernie")
    (tmp_path / "deep").symlink_to("m2m_ernie/tms")
    (tmp_path / "head.msh").symlink_to("m2m_ernie/ernie.msh")
    monkeypatch.chdir(tmp_path / start)
    mesh = mesh_of(Path(head)) if Path(head).is_dir() else Path(head)
    for spelling in (mesh, mesh.absolute()):
        assert beside(spelling, "cap").samefile(tmp_path / folder / "eeg_positions/Fiducials.csv")


def test_an_unfinished_subject_is_named_as_such(tmp_path):
    touch(tmp_path, "m2m_02/charm_log.html")
    with pytest.raises(InputError, match=r"m2m_02: .* no 02\.msh.*not to have finished"):
        mesh_of(tmp_path / "m2m_02")


def test_a_pattern_with_wildcards_finds_each_head_or_says_why_not(tmp_path):
    root = tmp_path / "study [1]"
    touch(root, "sub-01/m2m_01/01.msh", "sub-03/m2m_a/a.msh", "sub-03/m2m_b/b.msh")
    (root / "p.tsv").write_text("participant_id\nsub-01\nsub-02\nsub-03\nsub-*\n")
    rows = read_participants(root / "p.tsv", str(root / "{participant_id}/m2m_*"))
    assert [row.head for row in rows] == [str(root / "sub-01/m2m_01"), "", "", ""]
    assert "line 3: for 'sub-02', nothing matches" in rows[1].problem
    assert "both" in rows[2].problem


def test_a_participant_without_a_head_does_not_stop_the_others():
    rows = read_participants(table("participant_id,head\na,n/a\nb,b.msh\n"))
    assert [row.head for row in rows] == ["", "b.msh"]
    assert "line 2: 'a' has no head" in rows[0].problem
