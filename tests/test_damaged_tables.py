"""Damaged tables, caps, recordings and messages give a value or an InputError."""

import io
import zipfile

import nibabel
import numpy as np
import pyigtl
import pytest
from mutation import check_mutations
from test_caps import FORMS
from test_recordings import GRID, M1, as_file, export, session
from test_saved_tables import saved, workbook

from hpcfield.formats import igtl
from hpcfield.formats.caps import load_cap
from hpcfield.formats.memory import image_file, points_file
from hpcfield.formats.navigators.ant import ant_file
from hpcfield.formats.navigators.localite import localite_file
from hpcfield.formats.participants import read_participants
from hpcfield.formats.points import read_points
from hpcfield.formats.pose_table import poses_csv
from hpcfield.formats.poses import read_poses
from hpcfield.formats.sensors import read_sensors
from hpcfield.store.variables import from_mm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

POSES = from_mm(np.array([M1, M1]))
T1 = image_file(nibabel.Nifti1Image(np.zeros((2, 2, 2), "u1"), GRID), "t1")
BOOK = saved(workbook(a=[["name", "x_mm", "y_mm", "z_mm"], ["M1", -45, 1.5, 70]])).content
SESSION = [{"fnamecoil": "a.ccd", "pos": {"name": "M1", "didt": 8e7, "matsimnibs": M1}}]
TRIGGER = b"""<?xml version="1.0" encoding="ISO-8859-2"?><TriggerMarkerList coordinateSpace="LPS">
<TriggerMarker description="r\xeaka" set="true"><ResponseValues><Value key="valueA" response="70"/>
</ResponseValues><Matrix4D data00="0" data01="0" data02="-1" data03="1" data10="0" data11="-1"
data12="0" data13="2" data20="-1" data21="0" data22="0" data23="96"/></TriggerMarker>
</TriggerMarkerList>"""
SOFTAXIC = b"""<!DOCTYPE stmp><stmp><fmpm><fmp id="P1"><fp m00="1" m01="0" m02="0" m10="0" m11="1"
m12="0" m20="0" m21="0" m22="1" x="1" y="2" z="96"/></fmp></fmpm></stmp>"""


def read_finite_poses(path, image=None):
    table = read_poses(path, image=image)
    assert np.isfinite(table.values[table.tracked]).all()
    assert np.isfinite(table.didt).all()


def read_cohort(path):
    return read_participants(path, "{participant_id}/m2m_*")


def read_with_t1(path):
    read_finite_poses(path, T1)


SAMPLES = {
    "points.csv": (read_points, b'Title\nx_mm;y_mm;z_mm;note\n1,5;-2;30;"a\nb"\n4;5;6;c\n'),
    "points.npy": (read_points, points_file(M1[:3, 1:]).content),
    "points.xlsx": (read_points, BOOK),
    "cohort.tsv": (read_cohort, b"participant_id\thead\tcap\tage\ns1\ta.msh\tc.csv\t3\ns2\n"),
    "sensors.csv": (read_sensors, b"name,x_mm,y_mm,z_mm,nx,ny,nz,weight\na,0,0,120,0,0,1,-1\n"),
    "matrices.csv": (read_finite_poses, poses_csv(["a", "b"], POSES, np.full(2, 1e6))),
    "sites.csv": (read_finite_poses, b"x_mm,y_mm,z_mm,angle_deg,distance_mm\n1,2,90,45,4\n"),
    "coilpos.csv": (read_finite_poses, b"CoilPos,-57.6,0,76.8,0.6,0,-0.8,0,1,0,4,M1\n"),
    "session.mat": (read_finite_poses, session(SESSION).content),
    "packed.mat": (read_finite_poses, session(SESSION, do_compression=True).content),
    "brainsight.txt": (read_with_t1, as_file(export({"a": M1}, ["Coil"], "Brainsight")).content),
    "instrument.xml": (read_finite_poses, localite_file(["a", "b"], POSES)),
    "trigger.xml": (read_finite_poses, TRIGGER),
    "softaxic.stmpx": (read_finite_poses, SOFTAXIC),
    "ant.mrk": (read_with_t1, ant_file(["a"], POSES[:1], T1)),
}
for number in (0, 4, 7, 8, 9):
    SAMPLES[f"cap{number}{FORMS[number][0]}"] = (load_cap, FORMS[number][1].encode())


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file(name):
    reader, sample = SAMPLES[name]
    assert check_mutations(sample, name, reader)


def test_a_damaged_sheet_in_a_whole_workbook():
    sheet = "xl/worksheets/sheet1.xml"
    original = zipfile.ZipFile(io.BytesIO(BOOK))

    def pack(content):
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w") as archive:
            for name in original.namelist():
                archive.writestr(name, content if name == sheet else original.read(name))
        return stream.getvalue()

    assert check_mutations(original.read(sheet), "sheet.xlsx", read_points, pack=pack)


def test_a_damaged_transform_with_a_right_checksum():
    message = pyigtl.TransformMessage(M1, device_name="coil")
    message.header_version = 2
    message.metadata = {"TransformStatus": "OK", "Other": "1"}

    def read(path):
        body = path.read_bytes()
        header = igtl.Header(2, b"TRANSFORM", b"coil", 0, len(body), igtl.checksum(body))
        assert igtl.read_transform(header, body).shape == (4, 4)

    assert check_mutations(message.pack()[igtl.HEADER.size :], "transform", read)
