"""Localite's InstrumentMarker and TriggerMarkers files."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from hpcfield.arrays import A_PER_US, Floats
from hpcfield.errors import InputError
from hpcfield.formats.navigators.recording import (
    GIVEN_ONE,
    MNI_FRAME,
    Logged,
    Recording,
    amplitudes,
    positive_number,
    read_xml,
    vendor_rows,
)

_AXES = np.array([[0.0, 0, 1], [0, -1, 0], [1, 0, 0]])
_CELLS = [f"data{row}{column}" for row in range(4) for column in range(4)]


def read_localite(path: Path) -> Recording:
    """Read the markers of a file, in RAS or in MNI space."""
    recording = Recording(path, _AXES)
    root = read_xml(path, recording.notes)
    if root.tag not in ("InstrumentMarkerList", "TriggerMarkerList"):
        raise InputError(f"{path}: this is a {root.tag}. Give InstrumentMarker or TriggerMarkers.")
    if (space := root.get("coordinateSpace")) not in ("RAS", "LPS", MNI_FRAME):
        raise InputError(
            f"{path}: its coordinateSpace is {space}, not RAS or LPS, nor MNI. Export it again."
        )
    if space == MNI_FRAME:
        recording.frame = MNI_FRAME
    unknown = 0
    for number, marker in enumerate(root.findall("*/Marker") + root.findall("TriggerMarker"), 1):
        cells = _cells(marker)
        didt = A_PER_US * _response(marker, "valueA")
        mep = marker.find("ResponseValues/Value[@key='response']")
        logged = Logged(
            has_didt=didt > 0,
            percent=_response(marker, "amplitudeA"),
            is_marker=marker.tag != "TriggerMarker",
            meps=amplitudes({1: None if mep is None else mep.get("response")}),
        )
        if cells is not None and not (logged.has_didt or logged.is_marker):
            unknown += 1
        recording.add(
            marker.get("description", ""),
            f"marker {number}",
            cells,
            didt if logged.has_didt else A_PER_US,
            logged=logged,
        )
        if space == "LPS":
            recording.matrices[-1][:2] *= -1
    if unknown:
        recording.notes.append(f"{path}: {unknown} pulses {GIVEN_ONE}")
    return recording


def _cells(marker: Element) -> list[str] | None:
    """Return a marker's matrix by rows, or None if the coil was not tracked."""
    if marker.get("set", "true").strip().lower() != "true":
        return None
    matrix = marker.find("Matrix4D")
    given = {} if matrix is None else matrix.attrib
    names = _CELLS if _CELLS[-1] in given else _CELLS[:12]
    return [given.get(name, "") for name in names]


def _response(marker: Element, key: str) -> float:
    values = marker.iterfind(f"ResponseValues/Value[@key='{key}']")
    numbers = (positive_number(value.get("response")) for value in values)
    return next((number for number in numbers if number > 0), np.nan)


def localite_file(names: list[str], matrices: Floats) -> bytes:
    """Return a file of instrument markers in RAS for matrices, (n, 4, 4) in m."""
    root = Element("InstrumentMarkerList", coordinateSpace="RAS")
    for index, (name, matrix) in enumerate(zip(names, matrices, strict=True)):
        tracked = bool(np.isfinite(matrix).all())
        whole = np.eye(4)
        if tracked:
            whole[:3] = vendor_rows(matrix, _AXES)
        outer = SubElement(
            root, "InstrumentMarker", alwaysVisible="false", index=str(index), selected="false"
        )
        text = re.sub(r"[\x00-\x1f]", " ", name)
        marker = SubElement(
            outer, "Marker", color="#ff0000", description=text, set=str(tracked).lower()
        )
        SubElement(
            marker, "Matrix4D", dict(zip(_CELLS, map(str, whole.ravel().tolist()), strict=True))
        )
    indent(root, "    ")
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "utf-8") + b"\n"
