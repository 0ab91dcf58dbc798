import numpy as np
import pytest

from hpcfield.errors import InputError
from hpcfield.formats.caps import load_cap, read_cap
from hpcfield.formats.memory import memory_file
from hpcfield.formats.poses import read_poses
from hpcfield.formats.sites import SiteFinder

EARS = "Fiducial,-92,0,0,LPA\nFiducial,92,0,0,RPA\n"
FORMS = [
    (".csv", "type,number,x_mm,y_mm,z_mm,name\nElectrode,1,-30,-40,77,C3\nElectrode,2,30,0,7,C4"),
    (".csv", "type,name,x_mm,y_mm,z_mm\nElectrode,C3,-30,-40,77\nElectrode,C4,30,0,7"),
    (".csv", "Type,Z,Y,X,Label\nElectrode,77,-40,-30,C3\nElectrode,7,0,30,C4"),
    (".csv", "Reference,-30,-40,77,C3\nElectrode,30,0,7,C4"),
    (".csv", "Type,R,A,S,Name\nGround,-30,-40,77,C3\nElectrode,30,0,7,C4"),
    (".csv", "Type,X,Y,Z,Name\nElectrode,-30,-40,77,0,1,0,C3\nElectrode,30,0,7,C4"),
    (".tsv", "name\tx\ty\tz\ttype\nC3\t-30\t-40\t77\tcup\nC4\t30\t0\t7\tcup"),
    (".sfp", "FidNz 0 92 0\nC3\t-30  -40\t 77\n  C4 30 0 7\nheadshape 1 2 3\nheadshape 4 5 6"),
    (
        ".elc",
        "# ASA\nUnitPosition\tcm\nNumberPositions=\t2\nPositions\nC3 : -3 -4 7.7\n3 0 .7\n"
        "Labels\nC3\tC4\n",
    ),
    (
        ".txt",
        "# Coordinate system: NIfTI:Aligned\n"
        "# Electrode Name\tElectrode Type\tLoc. X\tLoc. Y\tLoc. Z\n"
        "C3\tEEG\t-30\t-40\t77\nC4\tEEG\t30,000\t0\t7\n"
        "# Planned Landmark Name\tLoc. X\tLoc. Y\tLoc. Z\nNasion\t0\t92\t0\n",
    ),
]


def file(text, ending=".csv"):
    return memory_file("cap", ending, text.encode())


@pytest.mark.parametrize(("ending", "text"), FORMS)
def test_every_form_gives_the_same_electrodes(ending, text):
    cap = load_cap(file(text, ending))
    assert list(cap.electrodes) == ["C3", "C4"]
    positions = np.array(list(cap.electrodes.values()))
    np.testing.assert_allclose(positions * 1e3, [[-30, -40, 77], [30, 0, 7]])
    assert list(cap.landmarks) == (["nz"] if "92" in text else [])
    assert not cap.notes


@pytest.mark.parametrize(
    ("ending", "text", "message"),
    [
        (".csv", "type,number,R,A,S,name\nElectrode,1,-30,-40,77,C3", "not in SimNIBS's order"),
        (".csv", "Electrode,1,2,80,C3\nElectrode,1,2,90,c3", "line 2: 'c3' stands twice"),
        (".csv", "Electrode,1,2,80,C3\nElectrode,,,,C4", "line 2, column x_mm"),
        (".csv", "Electrode,1,2,80", "no position has a name"),
        (".csv", "name,theta,phi,radius\nC3,-45,0,85", "lacks x_mm"),
        (".sfp", "C3 -5.9 -0.5 7\nCz 0 0 9", "centimetres"),
        (".sfp", "C3 -59 -5 70\nCz 0 0", "line 2: give a name and three"),
        (".ced", "labels\tX\tY\tZ\nC3\t0\t59\t60", "on a sphere"),
        (".txt", FORMS[-1][1].replace("NIfTI:Aligned", "World"), "system is World"),
    ],
)
def test_unclear_caps_are_refused(ending, text, message):
    with pytest.raises(InputError, match=message):
        load_cap(file(text, ending))


def test_a_channel_without_a_position_is_left_out_with_a_warning():
    cap = load_cap(file("name,x,y,z\nC3,-30,-40,77\nEOG,n/a,n/a,n/a"))
    assert list(cap.electrodes) == ["C3"]
    assert "line 3: 'EOG' has no position" in cap.notes[0]


@pytest.mark.parametrize("pair", [("T3", "T7"), ("T4", "T8"), ("T5", "P7"), ("T6", "P8")])
def test_old_and_new_names_mean_the_same_electrode(pair):
    for in_cap in pair:
        finder = SiteFinder(file(f"Electrode,68,-57,22,{in_cap}"))
        np.testing.assert_allclose(finder.named(list(pair), ["", ""]) * 1e3, [[68, -57, 22]] * 2)


def test_the_electrode_iz_and_the_landmark_iz_are_two_things():
    path = file(f"Electrode,0,0,92,Cz\nElectrode,0,-91,9,Iz\nFiducial,0,-92,0,Iz\n{EARS}")
    cap = load_cap(path)
    assert list(cap.electrodes) == ["Cz", "Iz"]
    np.testing.assert_allclose(cap.landmarks["iz"], [0, -0.092, 0])
    np.testing.assert_allclose(read_cap(path)["iz"], [0, -0.092, 0])
    np.testing.assert_allclose(SiteFinder(path).named(["Iz"], [""]), [[0, -0.091, 0.009]])


def test_without_types_iz_is_a_landmark_only_beside_the_others():
    text = "name,x_mm,y_mm,z_mm\nCz,0,0,92\nIz,0,-92,0\n"
    assert list(load_cap(file(text)).electrodes) == ["Cz", "Iz"]
    assert list(load_cap(file(f"{text}LPA,-92,0,0\nRPA,92,0,0")).electrodes) == ["Cz"]


def test_the_cap_of_simnibs_has_76_electrodes(shared):
    cap = load_cap(shared / "data/caps/EEG10-10_UI_Jurak_2007.csv")
    assert (len(cap.electrodes), list(cap.landmarks)) == (76, ["nz", "iz", "lpa", "rpa"])
    assert not cap.notes


def test_an_electrode_and_coordinates_that_disagree_are_flagged():
    poses = file("electrode,x_mm,y_mm,z_mm,angle_deg\nC3,-30,-40,77,0\nC3,30,-40,77,0")
    (note,) = read_poses(poses, SiteFinder(file("Electrode,-30,-40,77,C3"))).notes
    assert "line 3" in note
