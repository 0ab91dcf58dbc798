"""The numbers, text, cells and structures of a MATLAB file of version 5 to 7.

SciPy's reader trusts the types and sizes that a file states, so a damaged file can end the
process or exhaust its memory. This one checks each of them against the bytes that are there.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.formats.files import MAX_DEPTH, opened, refuse_other_kind, refuse_over

MAX_BYTES = 32 * 2**20  # packed or unpacked

_HEADER_BYTES = 128
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_TEXT_TYPES = {1: "latin-1", 2: "latin-1", 4: "utf-16-le", 16: "utf-8", 17: "utf-16-le"}
_MATRIX = 14
_COMPRESSED = 15
_CELL_CLASS = 1
_STRUCTURE_CLASS = 2
_TEXT_CLASS = 4
_NUMBER_CLASSES = range(6, 16)


def read_matlab(path: Path) -> dict[str, Any]:
    """Return a file's variables by name.

    Numbers are float arrays, text is a string, a cell array is a list and a structure array is a
    list of dictionaries. Anything else is None.
    """
    refuse_other_kind(path, "a MATLAB file up to version 7", ["matlab"])
    refuse_over(path, MAX_BYTES, "a MATLAB file")
    with opened(path) as stream:
        data = memoryview(stream.read())
    try:
        if bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES]) != b"IM":
            raise ValueError("it has no little-endian header")
        return dict(_variable(content, 0) for content in _matrices(data[_HEADER_BYTES:]))
    except (ValueError, KeyError, IndexError, struct.error, zlib.error):
        raise InputError(
            f"{path}: this is not a whole MATLAB file of up to {MAX_BYTES >> 20} MiB unpacked. "
            "Save it again with the option -v7."
        ) from None


def _elements(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each data element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from("<II", data, at)
        if kind >> 16:  # A small element has its size, its type and its content in eight bytes.
            yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("an element is cut short")
        yield kind, data[at + 8 : at + 8 + size]
        padding = 0 if kind == _COMPRESSED else -size % 8
        at += 8 + size + padding


def _matrices(data: memoryview) -> Iterator[memoryview]:
    allowance = MAX_BYTES
    for kind, content in _elements(data):
        if kind == _MATRIX:
            yield content
        elif kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(content, allowance + 1)
            allowance -= len(unpacked)
            if allowance < 0 or not unpacker.eof:
                raise ValueError("a variable is too large, or cut short")
            yield from (inner for _, inner in _elements(memoryview(unpacked)))
        else:
            raise ValueError("an element is no variable")


def _variable(content: memoryview, depth: int) -> tuple[str, Any]:
    if depth > MAX_DEPTH:
        raise ValueError("the variable is nested too deeply")
    if not content:
        return "", np.empty((0, 0))
    flags, *parts = _elements(content)
    array_class = flags[1][0]
    if array_class not in (_CELL_CLASS, _STRUCTURE_CLASS, _TEXT_CLASS, *_NUMBER_CLASSES):
        return "", None
    shape = np.frombuffer(parts[0][1], "<u4").tolist()
    if len(shape) > MAX_DEPTH:
        raise ValueError("the variable has too many dimensions")
    name = bytes(parts[1][1]).decode("latin-1")
    payload = parts[2:]
    if array_class == _CELL_CLASS:
        return name, [_variable(cell, depth + 1)[1] for _, cell in payload]
    if array_class == _STRUCTURE_CLASS:
        return name, _structures(payload, math.prod(shape), depth)
    kind, values = payload[0]
    if array_class == _TEXT_CLASS:
        return name, bytes(values).decode(_TEXT_TYPES[kind]) if values else ""
    numbers = np.frombuffer(values, "<" + _NUMBER_TYPES[kind])
    with np.errstate(invalid="ignore"):
        return name, numbers.astype(np.float64).reshape(shape, order="F")


def _structures(
    payload: list[tuple[int, memoryview]], count: int, depth: int
) -> list[dict[str, Any]]:
    width = int.from_bytes(payload[0][1], "little")
    packed = bytes(payload[1][1])
    if not packed:
        return []
    names = [packed[at : at + width] for at in range(0, len(packed), width)]
    fields = [name.partition(b"\0")[0].decode("latin-1") for name in names]
    values = [_variable(content, depth + 1)[1] for _, content in payload[2:]]
    if len(values) != count * len(fields):
        raise ValueError("a structure lacks values")
    starts = range(0, len(values), len(fields))
    return [dict(zip(fields, values[at : at + len(fields)], strict=True)) for at in starts]
