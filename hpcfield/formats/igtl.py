"""The OpenIGTLink messages that the server needs: TRANSFORM in; IMAGE and STRING out."""

import struct
from dataclasses import dataclass
from functools import cache

import numpy as np

from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.kernels.jit import kernel

HEADER = struct.Struct(">H12s20sQQQ")
_IMAGE = struct.Struct(">HBBBB3H12f6H")
_POLYNOMIAL = 0x42F0E1EBA9EA3693  # ECMA-182


@dataclass(frozen=True)
class Header:
    version: int
    kind: bytes
    device: bytes
    timestamp: int
    size: int
    checksum: int

    @classmethod
    def of(cls, data: bytes) -> "Header":
        version, kind, device, *rest = HEADER.unpack(data)
        return cls(version, kind.rstrip(b"\0"), device.rstrip(b"\0"), *rest)


@cache
def _crc_tables() -> Ints:
    """Row k holds the checksum of each byte followed by k zeros."""
    values, rows = np.arange(256, dtype=np.uint64) << np.uint64(56), []
    for _ in range(8):
        for _ in range(8):
            values = values << np.uint64(1) ^ (values >> np.uint64(63)) * np.uint64(_POLYNOMIAL)
        rows.append(values)
    return np.array(rows)


@kernel
def _crc(tables: Ints, words: Ints) -> int:
    crc = np.uint64(0)
    for word in words:
        mixed, crc = crc ^ word, np.uint64(0)
        for k in range(8):
            crc ^= tables[k, mixed >> np.uint64(8 * k) & np.uint64(255)]
    return crc  # type: ignore[return-value]


def checksum(body: bytes) -> int:
    """Leading zeros do not change it, so the body is padded to whole words."""
    words = np.frombuffer(bytes(-len(body) % 8) + body, ">u8").astype(np.uint64)
    return int(_crc(_crc_tables(), words))


def read_transform(header: Header, body: bytes) -> Floats:
    """The matrix, (4, 4) in m, of a TRANSFORM of either header version."""
    start = int.from_bytes(body[:2], "big") if header.version >= 2 else 0
    if checksum(body) != header.checksum or len(body) < start + 48:
        raise InputError("the TRANSFORM is cut short, or its checksum is wrong.")
    columns = np.frombuffer(body, ">f4", 12, start).reshape(4, 3)
    return np.vstack([columns.T * [1, 1, 1, MM], [0, 0, 0, 1]])


def _message(kind: bytes, device: str, timestamp: int, body: bytes) -> bytes:
    return HEADER.pack(1, kind, device.encode(), timestamp, len(body), checksum(body)) + body


def string_message(device: str, timestamp: int, text: str) -> bytes:
    data = text.encode("ascii", "replace")
    return _message(b"STRING", device, timestamp, struct.pack(">HH", 3, len(data)) + data)


def image_message(device: str, timestamp: int, values: Floats, affine: Floats) -> bytes:
    """An image, (k, j, i, component), whose affine takes (i, j, k) to RAS in m."""
    size = values.shape[2::-1]
    centre = affine[:3] @ [*((np.array(size) - 1) / 2), 1]
    geometry = np.r_[affine[:3, :3].T.ravel(), centre] / MM
    # Version 1, float32, little-endian, RAS; and the whole image as the sub-volume.
    head = _IMAGE.pack(1, values.shape[3], 10, 2, 1, *size, *geometry, 0, 0, 0, *size)
    return _message(b"IMAGE", device, timestamp, head + values.astype("<f4", copy=False).tobytes())
