"""Localite's InstrumentMarker and TriggerMarkers files."""

import re
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from hpcfield.arrays import A_PER_US, Floats
from hpcfield.errors import InputError
from hpcfield.formats.navigators.recording import Recording, read_xml, vendor_rows

_AXES = np.array([[0.0, 0, 1], [0, -1, 0], [1, 0, 0]])
_CELLS = [f"data{row}{column}" for row in range(4) for column in range(4)]


def read_localite(path: Path) -> Recording:
    root, recording = read_xml(path), Recording(path, _AXES)
    if root.tag not in ("InstrumentMarkerList", "TriggerMarkerList"):
        raise InputError(f"{path}: this is a {root.tag}. Give InstrumentMarker or TriggerMarkers.")
    if (space := root.get("coordinateSpace")) not in ("RAS", "LPS"):
        raise InputError(
            f"{path}: its coordinateSpace is {space}, not RAS or LPS. Export it again."
        )
    unknown = 0
    for number, marker in enumerate(root.findall("*/Marker") + root.findall("TriggerMarker"), 1):
        matrix, tracked = marker.find("Matrix4D"), marker.get("set", "true").lower() == "true"
        cells: list[object] = [matrix is not None and matrix.get(cell) for cell in _CELLS[:12]]
        didt = _didt(marker) if marker.tag == "TriggerMarker" else A_PER_US
        unknown += tracked and didt is None
        recording.add(
            marker.get("description", ""),
            f"marker {number}",
            cells if tracked else None,
            didt or A_PER_US,
        )
        if space == "LPS":
            recording.matrices[-1][:2] *= -1
    if unknown:
        recording.notes.append(f"{path}: {unknown} pulses have no dI/dt, and are given 1 A/µs.")
    return recording


def _didt(marker: Element) -> float | None:
    for value in marker.iterfind("ResponseValues/Value[@key='valueA']"):
        with suppress(ValueError):
            if 0 < (didt := float(value.get("response", ""))) < np.inf:
                return didt * A_PER_US
    return None


def localite_file(names: list[str], matrices: Floats) -> bytes:
    root = Element("InstrumentMarkerList", coordinateSpace="RAS")
    for index, (name, matrix) in enumerate(zip(names, matrices, strict=True)):
        tracked, whole = bool(np.isfinite(matrix).all()), np.eye(4)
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
