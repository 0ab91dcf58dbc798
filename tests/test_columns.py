"""Values of a study file that come from the participants table."""

import shutil

import pytest
from ordinary import REGIONS, START, enrol, measures, prepare, run, stimulation, write

import hpcfield
from hpcfield.study.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")

DOSED = START + REGIONS + stimulation("hot", "over = 'M1'", "percent_of_output = '{rmt}'")


@pytest.fixture
def folder(small_files, tmp_path):
    return prepare(tmp_path, small_files)


def test_columns_reach_numbers_lists_and_paths(folder):
    shutil.copy(folder / "coil.ccd", folder / "007 b.ccd")
    shutil.copy(folder / "coil.ccd", folder / "008 b.ccd")
    people = {"X": ["−35,5", "-30"], "Hair (mm)": ["2", "4.5"], "site": ["007", "008"]}
    enrol(folder, {"participant_id": ["s1", "s2"], "csf": [1.5, 1.8]} | people)
    text = START.replace("coil.ccd", "{site} b.ccd") + (
        "[conductivities]\ncsf = '{csf}'\n[search]\nhair_mm = '{hair_mm}'\n"
        "[[targets]]\nname = '{x}'\ncentre_mm = ['{x}', -15, 55]\n"
    )
    first, second = (jobs[0] for jobs in Study(write(folder, text)).cohort.values())
    assert (first.goal.target.centre_mm[0], second.goal.target.centre_mm[0]) == (-35.5, -30)
    assert (first.hair_mm, second.hair_mm) == (2, 4.5)
    assert first.coil.source == str(folder / "007 b.ccd")
    assert second.head.conductivities == {3: 1.8}
    assert first.out.name == "{x}.zarr"  # A name is the same for all.


def test_a_column_in_the_pattern_of_heads(folder):
    (folder / "east").mkdir()
    shutil.copy(folder / "head.msh", folder / "east/s1.msh")
    (folder / "participants.tsv").write_text("participant_id\tsite\trmt\ns1\teast\t50\ns2\t\t50\n")
    study = Study(
        write(folder, DOSED.replace("[coil]", "heads = '{site}/{participant_id}.msh'\n[coil]"))
    )
    assert study.cohort["s1"][0].head.source == str(folder / "east/s1.msh")
    assert "line 3, column site: the cell is empty" in str(study.refused["s2"][1])


def test_a_bad_cell_fails_its_subject_alone_with_its_line(folder):
    cells = {"s1": "n/a", "s2": "52,5", "s3": "", "s4": "high", "s5": "-4", "s6": "0.6"}
    enrol(folder, {"participant_id": list(cells), "rmt": list(cells.values())})
    with pytest.raises(hpcfield.InputError, match="5 of 6 participants failed"):
        run(folder, DOSED)
    rows = measures(folder).xs(("hot", "M1"), level=("stimulation", "region"))
    assert rows.loc["s2", ["status", "percent_of_output"]].tolist() == ["complete", 52.5]
    assert rows["mean_v_per_m"].notna().sum() == 1
    assert "participants.tsv, line 2, column rmt: the cell is 'n/a'" in rows.loc["s1", "status"]
    assert "participants.tsv, line 4, column rmt: the cell is empty" in rows.loc["s3", "status"]
    for line, name in enumerate(["s4", "s5", "s6"], start=5):
        assert f"participants.tsv, line {line}: rmt is '{cells[name]}'" in rows.loc[name, "status"]

    enrol(folder, {"participant_id": ["s1", "s2"], "rmt": [40, 60]})
    assert run(folder, DOSED) == {"s1/stimulations.zarr"}
    means = measures(folder).xs(("hot", "M1"), level=("stimulation", "region"))["mean_v_per_m"]
    assert means["s2"] / means["s1"] == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DOSED.replace("{rmt}", "{amt}"), r"percent_of_output: \{amt\} stands for a column"),
        (
            DOSED.replace('participants = "participants.tsv"', "heads = '*.msh'"),
            "stands for a column",
        ),
        (
            DOSED + "[maps]\npermutations = '{rmt}'",
            "maps.permutations: this must be the same for all",
        ),
        (
            DOSED + "colour = '{rmt}'",
            r"^\S*study.toml, line 19: the key 'stimulations.colour' is unk",
        ),
        (DOSED + "electrode = 'C3'", r"^\S*study.toml, line 15: .* has both electrode and over"),
    ],
)
def test_what_no_cell_can_mend_refuses_the_study(folder, text, message):
    enrol(folder, {"participant_id": ["s1", "s2"], "rmt": [400, 600]})
    with pytest.raises(hpcfield.InputError, match=message):
        Study(write(folder, text))


def test_braces_in_the_name_of_a_file_stay(folder):
    shutil.copy(folder / "coil.ccd", folder / "{old}.ccd")
    text = (
        START.replace("coil.ccd", "{old}.ccd") + "[[targets]]\nname = 'a'\ncentre_mm = [0, 0, 60]"
    )
    assert Study(write(folder, text)).cohort["s1"][0].coil.source == str(folder / "{old}.ccd")
