"""Checks of a GIFTI file's bytes for what nibabel would expand without a limit."""

import base64
import re
import zlib

_PACKED_DATA = re.compile(rb"<Data>([^<]*)")
# nibabel loops over all the dimensions that an array announces.
_TEN_OR_MORE_DIMENSIONS = re.compile(rb"""Dimensionality\s*=\s*["']\s*[0-9_]{2}""")
_PIECE = 2**24  # bytes


def check_markup(data: bytes) -> None:
    """Raise a `ValueError` for XML entities, and for an array of ten or more dimensions."""
    if b"<!ENTITY" in data:
        raise ValueError("it defines XML entities")
    if _TEN_OR_MORE_DIMENSIONS.search(data):
        raise ValueError("an array has too many dimensions")


def unpacks_beyond(data: bytes, max_bytes: int) -> bool:
    """Tell whether the compressed arrays together unpack to more than `max_bytes`."""
    total = 0
    for packed in _PACKED_DATA.findall(data):
        unpacker = zlib.decompressobj()
        try:
            rest = base64.b64decode(packed)
            while rest and not unpacker.eof and total <= max_bytes:
                total += len(unpacker.decompress(rest, _PIECE))
                rest = unpacker.unconsumed_tail
        except (ValueError, zlib.error):
            continue  # The array is not compressed, or nibabel will find it damaged.
    return total > max_bytes
