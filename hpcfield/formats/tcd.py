"""SimNIBS's .tcd coils: JSON with dipoles, wires or grids, casings and deformations, in mm."""

import base64
import binascii
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import MAX_ELEMENTS, Coil
from hpcfield.coils.flexible import Deformation, FlexibleCoil, Part
from hpcfield.coils.sampled import sampled_coil
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import read_json, refuse_unknown_keys

_KEYS = (
    *("coilElementList", "stimulatorList", "coilModels", "coilCasing", "deformRangeList"),
    *("deformList", "selfIntersectionTest", "limits", "resolution", "name", "brand", "version"),
)
_MOST_VALUE = 1e7  # of any length in mm, angle, moment or index
_MOST_CASING_POINTS = 3_000_000
_DIPOLES = 1  # the types of elements
_WIRE = 2
_GRID = 3

# Points all over a casing, and those that should lie near the scalp.
_Model = tuple[Floats, Floats | None]


def read_tcd(path: Path) -> FlexibleCoil:
    """Read a coil of any number of parts."""
    document = read_json(path)
    place = "the top level"
    with errors_at(path):
        try:
            refuse_unknown_keys(document, _KEYS)
            place = "stimulatorList"
            limits = tuple(_limit(each) for each in document[place])
            place = "deformRangeList"
            ranges = _numbers([_range(each) for each in document.get(place, [])]).reshape(-1, 3)
            place = "deformList"
            steps = [_deformation(each, len(ranges)) for each in document.get(place, [])]
            place = "coilModels"
            models = _models(document.get(place, []))
            place = "coilCasing"
            casing, contact = _casing(document, place, models)
            place = "coilElementList"
            total = 0
            parts: list[Part] = []
            for number, element in enumerate(document[place], start=1):
                place = f"element {number}"
                with errors_at(place):
                    parts.append(_part(element, models, steps, len(limits)))
                    total += len(parts[-1].coil.positions)
                    if total > MAX_ELEMENTS:
                        raise InputError(f"the coil is over the limit of {MAX_ELEMENTS:,} sources.")
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(
                f"{place} is incomplete or damaged ({error!r:.200}). Copy the file again."
            ) from None
        if not parts:
            raise InputError("it has no element. Add one to coilElementList.")
    return FlexibleCoil(path.stem, tuple(parts), ranges, limits, casing, contact)


def _part(
    given: dict[str, Any], models: list[_Model], steps: list[Deformation], n_stimulators: int
) -> Part:
    casing, contact = _casing(given, "elementCasing", models)
    deformations = tuple(_pick(steps, index) for index in given.get("deformations", []))
    stimulator = _pick(list(range(n_stimulators)), given["stimulator"])
    return Part(_element(given, casing), stimulator, deformations, contact)


def _casing(
    owner: dict[str, Any], key: str, models: list[_Model]
) -> tuple[Floats | None, Floats | None]:
    """The model that a coil or an element refers to, if it has one."""
    if key not in owner:
        return None, None
    return _pick(models, owner[key])


def _numbers(given: Any) -> Floats:
    values = np.array(given, float)
    if not (np.abs(values) < _MOST_VALUE).all():
        raise ValueError("a value that is no possible number")
    return values


def _limit(stimulator: dict[str, Any]) -> float | None:
    """The greatest dI/dt in A/s, if it is known."""
    limit = float(stimulator.get("maxdIdt") or 0)
    if not 0 <= limit < np.inf:
        raise ValueError("maxdIdt")
    return limit or None


def _range(given: dict[str, Any]) -> list[float]:
    least, greatest = given["range"]
    return [given["initial"], least, greatest]


def _pick(items: list[Any], index: Any) -> Any:
    if not 0 <= index < len(items):
        raise InputError(
            f"it refers to entry {index} of a list of {len(items)}. They count from 0."
        )
    return items[index]


def _array(given: Any, kind: str = "<f8") -> NDArray[Any]:
    """Rows of three, from nested lists or from base64 of raw bytes, deflated or not."""
    if isinstance(given, str):
        most = 24 * MAX_ELEMENTS
        try:
            data = base64.b64decode(given)
        except binascii.Error as error:
            raise ValueError("bad base64") from error
        try:
            data = zlib.decompressobj().decompress(data, most + 24)
        except zlib.error:
            data = data[: most + 24]
        given = np.frombuffer(data, kind)
    values = np.array(given, kind).reshape(-1, 3)
    if len(values) > MAX_ELEMENTS or not (np.abs(values) < _MOST_VALUE).all():
        raise InputError(f"an array has over {MAX_ELEMENTS:,} rows, or values that are no numbers.")
    return values


def _models(given: list[dict[str, Any]]) -> list[_Model]:
    models = []
    total = 0
    for each in given:
        models.append(_model(each))
        total += len(models[-1][0])
        if total > _MOST_CASING_POINTS:
            raise InputError("its casings are far larger than a coil's. Give them in millimetres.")
    return models


def _model(given: dict[str, Any]) -> _Model:
    vertices = _array(given["points"]) * MM
    faces = _array(given["faces"], "<i8")
    if faces.size and not 0 <= faces.min() <= faces.max() < len(vertices):
        raise ValueError("a face without a point")
    contact = _array(given["minDistancePoints"]) * MM if given.get("minDistancePoints") else None
    return Scalp(vertices, faces).covering(), contact


def _deformation(given: dict[str, Any], n_ranges: int) -> Deformation:
    parameter = _pick(list(range(n_ranges)), given["deformRange"])
    kind = given["type"]
    if kind in ("x", "y", "z"):
        return Deformation(parameter, np.eye(3)["xyz".index(kind)], None)
    first, second = (_numbers(given[key]).reshape(3) * MM for key in ("point1", "point2"))
    if kind != "rot2p" or not np.linalg.norm(second - first):
        raise ValueError(f"a deformation of type {kind}")
    return Deformation(parameter, (second - first) / np.linalg.norm(second - first), first)


def _element(given: dict[str, Any], casing: Floats | None) -> Coil:
    if given["type"] == _GRID:
        if isinstance(given["data"], str):
            raise InputError(
                "its grid is a Python pickle, which could run any code and is never opened. Save "
                "the coil with its data as lists, or as NIfTI."
            )
        affine = np.diag([MM, MM, MM, 1]) @ _numbers(given["affine"]).reshape(4, 4)
        return sampled_coil("grid", np.array(given["data"], float), affine, casing=casing)
    positions = _array(given["points"]) * MM
    values = _array(given["values"])
    if given["type"] not in (_DIPOLES, _WIRE) or positions.shape != values.shape or not len(values):
        raise ValueError("its type, or its counts of points and values")
    if given["type"] == _DIPOLES:
        return Coil("dipoles", "dipoles", positions, values, casing=casing)
    return Coil("wire", "segments", positions, values * MM, casing=casing)
