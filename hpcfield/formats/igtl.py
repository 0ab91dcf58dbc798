"""The OpenIGTLink messages that the server needs: TRANSFORM and queries in; the rest out."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.kernels.jit import kernel

HEADER = struct.Struct(">H12s20sQQQ")
DEVICE_BYTES = 20
_EXTENDED_HEADER = struct.Struct(">HHII")  # its size, those of the metadata's index and body, an id
_INDEX_ENTRY = struct.Struct(">HHI")  # the size of a key; the encoding and the size of its value
_TRANSFORM_BYTES = 48
_STATUS_OK = struct.pack(">Hq20s", 1, 0, b"OK") + b"\0"
_QUERIES = (b"GET_", b"STT_", b"STP_")
# A type has twelve bytes, so a query cuts these short.
_LONG_TYPES = {b"TRANS": b"TRANSFORM", b"TRANSFOR": b"TRANSFORM", b"CAPABIL": b"CAPABILITY"}
_LONG_TYPES |= {b"CAPABILI": b"CAPABILITY", b"COLORT": b"COLORTABLE", b"COLORTAB": b"COLORTABLE"}
_CAPABILITIES = (b"TRANSFORM", b"IMAGE", b"STRING", b"STATUS", b"CAPABILITY")
_CAPABILITIES_ASKED = (b"GET_IMAGE", b"GET_STRING", b"GET_STATUS", b"GET_CAPABIL")
_IMAGE = struct.Struct(">HBBBB3H12f6H")
_POLYNOMIAL = 0x42F0E1EBA9EA3693  # ECMA-182


@dataclass(frozen=True)
class Header:
    """The first 58 bytes of a message."""

    version: int
    kind: bytes
    device: bytes
    timestamp: int
    size: int
    checksum: int

    @classmethod
    def of(cls, data: bytes) -> "Header":
        """Unpack a header. Its names end at the first zero byte."""
        version, kind, device, *rest = HEADER.unpack_from(data)
        return cls(version, kind.partition(b"\0")[0], device.partition(b"\0")[0], *rest)

    @property
    def is_query(self) -> bool:
        """Tell whether the message asks for data, or to start or stop a stream."""
        return self.kind.startswith(_QUERIES)

    def is_from(self, device: str) -> bool:
        """Tell whether the message has this name, of which a header holds only the start."""
        return self.device == device.encode()[:DEVICE_BYTES]


@cache
def _crc_tables() -> Ints:
    """Row k holds the checksum of each byte followed by k zeros."""
    values = np.arange(256, dtype=np.uint64) << np.uint64(56)
    rows = []
    for _ in range(8):
        for _ in range(8):
            values = values << np.uint64(1) ^ (values >> np.uint64(63)) * np.uint64(_POLYNOMIAL)
        rows.append(values)
    return np.array(rows)


@kernel
def _crc(tables: Ints, words: Ints) -> int:
    crc = np.uint64(0)
    for word in words:
        mixed = crc ^ word
        crc = np.uint64(0)
        for k in range(8):
            crc ^= tables[k, mixed >> np.uint64(8 * k) & np.uint64(255)]
    return crc  # type: ignore[return-value]


def checksum(body: bytes) -> int:
    """Return the CRC-64. Leading zeros do not change it, so the body is padded to whole words."""
    words = np.frombuffer(bytes(-len(body) % 8) + body, ">u8").astype(np.uint64)
    return int(_crc(_crc_tables(), words))


def read_transform(header: Header, body: bytes) -> Floats:
    """Return the matrix, (4, 4) in m, of a TRANSFORM of either header version.

    It is NaN if the tracker did not see the tool: the message is empty, its numbers are not finite,
    or the `TransformStatus` in its metadata is other than OK.
    """
    if checksum(body) != header.checksum:
        raise _damaged()
    content, metadata = _content_and_metadata(header, body)
    statuses = [value for key, value in metadata.items() if key.endswith(b"TransformStatus")]
    if not content or any(status.upper() != b"OK" for status in statuses):
        return np.full((4, 4), np.nan)
    if len(content) < _TRANSFORM_BYTES:
        raise _damaged()
    columns = np.frombuffer(content, ">f4", 12).reshape(4, 3)
    if not np.isfinite(columns).all():
        return np.full((4, 4), np.nan)
    return np.vstack([columns.T * [1, 1, 1, MM], [0, 0, 0, 1]])


def _damaged() -> InputError:
    return InputError("the TRANSFORM is cut short, or its checksum is wrong.")


def _content_and_metadata(header: Header, body: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    if header.version < 2 or not body:
        return body, {}
    if len(body) < _EXTENDED_HEADER.size:
        raise _damaged()
    start, index_size, values_size, _ = _EXTENDED_HEADER.unpack_from(body)
    end = len(body) - index_size - values_size
    if not _EXTENDED_HEADER.size <= start <= end:
        raise _damaged()
    index = body[end : end + index_size]
    count = int.from_bytes(index[:2], "big")
    entries = index[2:][: count * _INDEX_ENTRY.size]
    if len(entries) < count * _INDEX_ENTRY.size:
        raise _damaged()
    metadata = {}
    at = end + index_size
    for key_size, _, value_size in _INDEX_ENTRY.iter_unpack(entries):
        value_start = at + key_size
        if value_start + value_size > len(body):
            raise _damaged()
        value = body[value_start : value_start + value_size]
        metadata[body[at:value_start]] = value.replace(b"\0", b"").strip()
        at = value_start + value_size
    return body[start:end], metadata


def _message(kind: bytes, device: bytes, timestamp: int, body: bytes) -> bytes:
    return HEADER.pack(1, kind, device, timestamp, len(body), checksum(body)) + body


def reply(query: Header, latest: Iterable[bytes]) -> bytes:
    """Return the answer to a query, given the latest messages that the server has made.

    A GET_ is answered by a message of the type and the name that it asks for, which is empty if
    there are no such data. A request to start or stop a stream is answered by an RTS_ error.
    """
    asked = query.kind[len(b"GET_") :]
    if not query.kind.startswith(b"GET_"):
        return _message(b"RTS_" + asked, query.device, query.timestamp, b"\x01")
    kind = _LONG_TYPES.get(asked, asked)
    for message in latest:
        header = Header.of(message)
        if header.kind == kind and query.device in (b"", header.device):
            return message
    body = b""
    if kind == b"STATUS":
        body = _STATUS_OK
    elif kind == b"CAPABILITY":
        body = b"".join(struct.pack("12s", each) for each in _CAPABILITIES + _CAPABILITIES_ASKED)
    return _message(kind, query.device, query.timestamp, body)


def string_message(device: str, timestamp: int, text: str) -> bytes:
    """Return a STRING in ASCII."""
    data = text.encode("ascii", "replace")
    return _message(b"STRING", device.encode(), timestamp, struct.pack(">HH", 3, len(data)) + data)


def image_message(device: str, timestamp: int, values: Floats, affine: Floats) -> bytes:
    """Return an IMAGE, (k, j, i, component), whose affine takes (i, j, k) to RAS in m."""
    size = values.shape[2::-1]
    centre = affine[:3] @ [*((np.array(size) - 1) / 2), 1]
    geometry = np.r_[affine[:3, :3].T.ravel(), centre] / MM
    # Version 1, float32, little-endian, RAS; and the whole image as the sub-volume.
    head = _IMAGE.pack(1, values.shape[3], 10, 2, 1, *size, *geometry, 0, 0, 0, *size)
    body = head + values.astype("<f4", copy=False).tobytes()
    return _message(b"IMAGE", device.encode(), timestamp, body)
