"""What the report says of a cohort whose participants differ."""

from types import SimpleNamespace

import pytest

from hpcfield.options.stimulations import DoseRule
from hpcfield.report.markup import render
from hpcfield.report.results import Case, Manifest, Results
from hpcfield.report.stimulation_methods import dose_in_words


def dosed_by(**rule):
    """A case whose only stimulation has this rule for its dose."""
    statement = SimpleNamespace(doses=[SimpleNamespace(dose=DoseRule(**rule))])
    return SimpleNamespace(job=lambda _job_type: SimpleNamespace(statement=statement))


@pytest.mark.parametrize(
    ("first", "second", "alike", "unlike"),
    [
        (
            {"wanted_v_per_m": 80, "here": "left"},
            {"wanted_v_per_m": 80, "here": "right"},
            "80 V/m on average in left",
            "80 V/m on average in left or right",
        ),
        (
            {"like": "M1", "percent_per_mm": 2.8},
            {"like": "M1", "percent_per_mm": 3},
            "adding 2.8 % of output",
            "adding each participant's own per cent of output",
        ),
    ],
)
def test_the_first_participants_dose_is_not_said_to_be_everyones(first, second, alike, unlike):
    same = dose_in_words([dosed_by(**first), dosed_by(**first)], 0)
    assert alike in same
    assert unlike not in same
    assert unlike in dose_in_words([dosed_by(**first), dosed_by(**second)], 0)


@pytest.mark.parametrize(
    ("thresholds", "text"),
    [([50], "MEP is 50 µV. The"), ([50, 200], "MEP is 50 or 200 µV, as set for each participant.")],
)
def test_the_motor_maps_name_every_threshold(thresholds, text):
    assert text in render("motor_map.html", rows=[], pictures={}, thresholds_uv=thresholds)


@pytest.mark.parametrize("unfinished", ["a", "b"])
def test_an_unfinished_target_does_not_hide_a_participants_other_results(unfinished):
    cases = [Case("s1", target, "unfinished" if target == unfinished else None) for target in "ab"]
    cases += [Case("s2", target, "failed: no head") for target in "ab"]
    results = Results(Manifest(["s1", "s2"], ["a", "b"], []), [], cases, {})
    found = [(case.participant, case.problem) for case in results.subjects]
    assert found == [("s1", None), ("s2", "failed: no head")]
