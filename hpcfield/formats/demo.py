"""The files of the demo study."""

from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.store.atomic import write_atomically

_TITLE = "# The hpcfield demo."  # Every version's study file begins like this.
_PARTICIPANTS = """\
participant_id\thead\trmt
sub-01\tfsaverage-1\t48
sub-02\tfsaverage-2\t55
sub-03\tfsaverage-3\t43
sub-04\tfsaverage-4\t51
"""
_STUDY = f"""\
{_TITLE} It compares three ways to reach the left prefrontal cortex, and their doses.
# Its heads are warps of fsaverage's cortex in generated layers. The motor thresholds are made up.
out = "results"

[cohort]
participants = "participants.tsv"   # rmt is the resting motor threshold, in per cent of output

[mesh]
size_mm = 2.5                       # coarser than the default, to be quick

[coil]
file = "figure8"                    # a generic coil; or a coil file
max_didt_a_per_us = 115             # at 100 % of output

[[regions]]                         # A region is measured.
name = "M1"
centre_mm = [-37, -21, 58]
space = "mni"
snap = "crown"
radius_mm = 10

[[targets]]                         # A target is measured, and its best pose is sought too.
name = "DLPFC"
centre_mm = [-38, 44, 26]
space = "mni"
snap = "crown"
radius_mm = 10

[search]
step_mm = 2
step_deg = 2
handle_deg = [-135, 0]              # At 0 the handle points backwards, and at -90 to the left.

[group]                             # This finds the best single placement for all.

[[stimulations]]
name = "motor_threshold"
over = "M1"
percent_of_output = "{{rmt}}"

[[stimulations]]
name = "5cm"
rule = "5cm"
hot_spot = "motor_threshold"
dose = {{ like = "motor_threshold", share = 1.2 }}

[[stimulations]]
name = "Beam_F3"
rule = "beam-f3"
dose = {{ like = "motor_threshold", share = 1.2 }}

[[stimulations]]                    # DLPFC gets 120 % of the field that M1 gets at the threshold.
name = "optimised"
best = "DLPFC"
dose = {{ like = "motor_threshold", there = "M1", here = "DLPFC", share = 1.2 }}
"""


def write_demo(folder: Path) -> Path:
    """Write whichever of the demo's files are missing, and return the study file."""
    study = folder / "study.toml"
    is_earlier_demo = study.is_file() and study.read_bytes().startswith(_TITLE.encode())
    is_occupied = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    if is_occupied and not is_earlier_demo:
        raise InputError(f"{folder}: this holds other files. Give a new or empty folder.")
    for path, text in {study: _STUDY, folder / "participants.tsv": _PARTICIPANTS}.items():
        if not path.exists():
            write_atomically(path, text.encode())
    return study
