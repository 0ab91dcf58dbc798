"""Softaxic's .stmpx files."""

from pathlib import Path

import numpy as np

from hpcfield.formats.navigators.recording import Recording, read_xml

_AXES = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
_CELLS = [name for row in range(3) for name in (f"m{row}0", f"m{row}1", f"m{row}2", "xyz"[row])]


def read_softaxic(path: Path) -> Recording:
    """Read the points of a file. One without a position is untracked."""
    recording = Recording(path, _AXES)
    root = read_xml(path, recording.notes)
    for number, point in enumerate(root.iterfind("fmpm/fmp"), start=1):
        pose = point.find("fp")
        cells: list[object] | None = None if pose is None else [pose.get(name) for name in _CELLS]
        recording.add(point.get("id", ""), f"point {number}", cells)
    return recording
