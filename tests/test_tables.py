import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import hpcfield
from hpcfield.errors import InputError
from hpcfield.formats.caps import read_cap
from hpcfield.formats.participants import read_participants
from hpcfield.formats.points import read_points
from hpcfield.formats.pose_table import MATRIX
from hpcfield.formats.poses import read_poses, write_poses

HEADER = f"name,{','.join(MATRIX)},didt_a_per_us\n"
GOOD = "top,1,0,0,0,0,-1,0,0,0,0,-1,100,1\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tmp_path / "t.csv"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "x_mm,y_mm,z_mm\n1.5,-2,30\n4,5.25,6",
        "x_mm;y_mm;z_mm\r\n1,500;-2;30\r\n;;\r\n4;5,25;6\r\n",
        "Grey matter, côté gauche\n\n Z (mm)\tnote\tX_MM\tY mm\n30\té\t1.5\t-2\n6\t\t4\t5.25\n\n",
        'sep=,\r"x_mm", "y_mm", "z_mm",\r"1,5", -2, 3e1,\r# a remark\r+4, "5,25", 6.,\r',
        "x_mm y_mm  z_mm\n1.5  -2 30\n 4 5.25 6\n",
    ],
)
def test_points_as_people_save_them(saved, text, encoding):
    np.testing.assert_allclose(
        read_points(saved(text, encoding)) * 1e3, [[1.5, -2, 30], [4, 5.25, 6]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6\n", "no header"),
        ("x_mm,y_mm\n1,2\n", "lacks z_mm"),
        ("x_mm,y_mm,z_mm\n", "no row follows"),
        ("x_mm,y_mm,z_mm\n1,2,3\n1,,3\n", "line 3, column y_mm: the cell is empty"),
        ("x_mm,y_mm,z_mm\n1,2,nan\n", "line 2, column z_mm: 'nan' is not a number"),
        ("x_mm,y_mm,z_mm\n1,2,1e999\n", "is not a number"),
        ("x_mm,y_mm,z_mm\n1,5,2,5,3,5\n", "line 2: 6 cells"),
        ("x_mm\ty_mm\tz_mm\n1,234\t2\t3\n", "decimals or thousands"),
        ("x_mm,y_mm,z_mm,X_mm\n1,2,3,4\n", "two columns are called x_mm"),
        ("x_mm,y_mm,z_mm\n.01,.02,.03\n.04,0,0\n", "metres"),
        ("PK\x03\x04", "a ZIP archive"),
    ],
)
def test_unclear_points_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_points(saved(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + GOOD + GOOD.replace("top,1,0,", "bad,1,0.1,"), r"line 3 \('bad'\).*sheared"),
        (HEADER + GOOD + GOOD.replace("top,1,", "bad,-1,"), r"line 3 \('bad'\).*mirrored"),
        (HEADER + GOOD + GOOD.replace("top", "Total"), "row of sums"),
        (HEADER + GOOD.replace(",100,", ",0.1,"), "metres"),
        (HEADER + GOOD.replace(",1\n", ",1e6\n"), "A/s"),
        (HEADER.replace("didt_a_per_us", "dIdt") + GOOD, "mean didt_a_per_us"),
        (HEADER.replace("m12", "n12") + GOOD, "lacks m12"),
        ("x_mm,y_mm,z_mm\n0,0,90\n", "lacks angle_deg"),
        ("x_mm,y_mm,z_mm,angle_deg,distance_mm\n0,0,90,0,-4\n", "negative"),
        ("x_mm,y_mm,z_mm,angle_deg\n0,0,190,0\n", r"line 2.* mm from the scalp"),
    ],
)
def test_bad_poses_name_their_row(saved, small_head, text, message):
    with pytest.raises(InputError, match=message):
        read_poses(saved(text)).on(small_head.scalp)


@given(st.integers(0, 2**32), st.from_regex(r'[0-9a-zé#][0-9a-z,;" é]*[a-z0-9]', fullmatch=True))
def test_written_poses_read_back(tmp_path_factory, seed, name):
    matrix, path = np.eye(4), tmp_path_factory.getbasetemp() / "poses.csv"
    matrix[:3] = np.column_stack([Rotation.random(rng=seed).as_matrix(), [0.01, -0.02, 0.09]])
    write_poses(path, [name], matrix[None], np.array([7e7]))
    table = read_poses(path)
    assert (table.names, table.didt.tolist()) == ([name], [7e7])
    np.testing.assert_allclose(table.values[0], matrix, atol=1e-9)


def test_names_do_not_become_spreadsheet_formulas(tmp_path):
    write_poses(tmp_path / "p.csv", ["=1+1"], np.eye(4)[None], np.ones(1))
    assert "\n'=1+1," in (tmp_path / "p.csv").read_text()


def test_identifiers_stay_text(saved):
    rows = read_participants(
        saved("participant_id\tage\thead\n007\t30\ta b.msh\n1e3\tn/a\tb.msh\n")
    )
    assert [(row.name, row.head) for row in rows] == [("007", "a b.msh"), ("1e3", "b.msh")]


@pytest.mark.parametrize("name", ["..", "../x", "a/b", "a\\b", "", "group.zarr", "S1"])
def test_names_that_would_escape_or_collide_are_refused(saved, name):
    with pytest.raises(InputError, match="line 3: the participant"):
        read_participants(saved(f"participant_id,head\ns1,a.msh\n{name},b.msh\n"))


@pytest.mark.parametrize(
    "name", ["é".encode() + b"\xe9", "钢铁".encode("gbk"), "Иван".encode("cp1251")]
)
def test_names_in_other_encodings_are_refused_rather_than_garbled(tmp_path, name):
    (tmp_path / "t.csv").write_bytes(b"participant_id,head\n" + name + b",a.msh\n")
    with pytest.raises(InputError, match=r"line 2: .*Save it as UTF-8"):
        read_participants(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text",
    [
        "Electrode,1.5,2,80,007\nReferenceElectrode,0,0,90,0,1,0,Cz,more\nCoilPos,1,2,3\n",
        "My cap\r\ntype;x;y;z;name\r\n electrode ;1,5;2;80;007\r\n\r\nFiducial;0;0;90;CZ\r\n",
        "Z (mm)\tName\tx_mm\ty_mm\n80\t007\t1.5\t2\n90\tCz\t0\t0\n",
    ],
)
def test_caps_as_people_save_them(saved, text):
    cap = read_cap(saved(text, "utf-16"))
    assert list(cap) == ["007", "cz"]
    np.testing.assert_allclose(list(cap.values()), [[0.0015, 0.002, 0.08], [0, 0, 0.09]])


def test_a_real_cap_has_its_reference_electrode_and_landmarks(shared):
    cap = read_cap(shared / "data/caps/EEG10-10_UI_Jurak_2007.csv")
    assert cap["c3"][0] < 0 < cap["c4"][0]
    assert cap["cz"][2] > cap["c3"][2] > cap["nz"][2]


def test_poses_name_the_electrodes_of_the_subjects_cap(small_files, tmp_path):
    (tmp_path / "m2m_a/eeg_positions").mkdir(parents=True)
    (tmp_path / "m2m_a/a.msh").symlink_to(small_files / "head.msh")
    (tmp_path / "m2m_a/eeg_positions/EEG10-10_UI_Jurak_2007.csv").write_text(
        "Electrode,-45,0,70,C3"
    )
    (tmp_path / "p.csv").write_text(
        "electrode,x_mm,y_mm,z_mm,angle_deg\nc3,,,,-45\n,-45,0,70,-45\n"
    )
    given = {"coil": "figure8", "poses": tmp_path / "p.csv", "points": small_files / "points.csv"}
    result = hpcfield.simulate(tmp_path / "m2m_a", out=tmp_path / "e", **given)
    assert result["pose"].to_numpy().tolist() == ["c3", "pose2"]
    np.testing.assert_allclose(*result["matrix_mm"].to_numpy())
    with pytest.raises(hpcfield.InputError, match=r"no electrode 'c3'\. Give the head, or its cap"):
        hpcfield.convert_poses(tmp_path / "p.csv", out=tmp_path / "q.csv")


@pytest.mark.parametrize(
    "body",
    [
        "1,2,3\n-4.5,.5,6.\n",
        "1,2,3\n\n4,5,6",
        "1,2\n",
        "1,2,3,4\n",
        "1,,3\n",
        "1,2,3-4\n",
        "1,2,3,\n",
    ],
)
def test_a_plain_table_of_points_reads_like_any_other(body, tmp_path):
    def read(header):
        (tmp_path / "points.csv").write_text(f"{header}\n{body}")
        try:
            return read_points(tmp_path / "points.csv").tolist()
        except InputError as error:
            return str(error)

    assert read("x_mm,y_mm,z_mm") == read('"x_mm","y_mm","z_mm"')
