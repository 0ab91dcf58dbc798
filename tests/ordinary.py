"""Helpers for tests of studies with stimulations, on one small head."""

import shutil

import numpy as np
import pandas
from analytic import dipole_figure8
from studies import finish_times

import hpcfield

MAX_DIDT = 150
CAP = "name,x_mm,y_mm,z_mm\nNz,0,90,-25\nIz,0,-90,-25\nLPA,-72,0,-30\nRPA,72,0,-30\n"
M1 = (-35, -15, 55)
FRONT = (-30, 40, 40)
START = """
[cohort]
participants = "participants.tsv"
[coil]
file = "coil.ccd"
"""
REGIONS = f"""
[[regions]]
name = "M1"
centre_mm = {list(M1)}
radius_mm = 18
[[regions]]
name = "front"
centre_mm = {list(FRONT)}
radius_mm = 18
"""


def prepare(folder, small_files, people=None):
    """Write the head, a cap, a coil and a table with these columns, by default of one person."""
    shutil.copy(small_files / "head.msh", folder)
    (folder / "cap.csv").write_text(CAP)
    dipoles = np.hstack(dipole_figure8())
    header = f"# coil;dIdtmax={MAX_DIDT};\n{len(dipoles)}\n# m"
    np.savetxt(folder / "coil.ccd", dipoles, header=header, comments="")
    enrol(folder, people or {"participant_id": ["s1"]})
    return folder


def enrol(folder, people):
    table = pandas.DataFrame(people).assign(head="head.msh", cap="cap.csv")
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)


def stimulation(name, *lines):
    return "\n".join(["[[stimulations]]", f"name = '{name}'", *lines, ""])


def write(folder, text):
    (folder / "study.toml").write_text(text, "utf-8")
    return folder / "study.toml"


def run(folder, text):
    """Run a study, and return the stores in which any task was done."""
    before = finish_times(folder / "results")
    hpcfield.run(write(folder, text), progress=False)
    after = finish_times(folder / "results")
    return {store for store, task in after if after[store, task] != before.get((store, task))}


def measures(folder):
    table = pandas.read_csv(folder / "results/measures.csv")
    return table.set_index(["participant_id", "stimulation", "region"]).sort_index()


def matrix_of(row):
    return np.vstack([row["m00":"m23"].to_numpy(float).reshape(3, 4), [0, 0, 0, 1]])
