"""The best handle angles for left M1: python benchmarks/handles.py FOLDER

FOLDER is the one in which `cohort.py FOLDER` has kept its results, which aim across the sulcus.
Those of M1 are then replaced by a search for the largest magnitude.
"""

import csv
import json
import re
import sys
from pathlib import Path

from harness import hpcfield

COLUMNS = (
    "midline_deg",
    "angle_deg",
    "angle_from_deg",
    "angle_to_deg",
    "across_sulcus_deg",
    "snap_moved_mm",
    "sulcal_depth_mm",
    "percent_of_output",
)


def print_angles(results: Path) -> None:
    """Print each participant's angles, and the group's."""
    print("participant", *COLUMNS)
    with (results / "summary.csv").open() as stream:
        for row in csv.DictReader(stream):
            if row["target"] == "M1":
                print(row["participant_id"], *(f"{float(row[name]):.0f}" for name in COLUMNS))
    group = json.loads((results / "group.zarr/findings.json").read_text())["targets"]["M1"]
    print(f"the group: {group['midline_deg']:.0f}° from the midline")


def main(folder: Path) -> None:
    print_angles(folder / "results")
    study = folder / "study.toml"
    study.write_text(re.sub(r"(?m)^direction = .*\n", "", study.read_text()))
    hpcfield("run", study)
    print_angles(folder / "results")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
