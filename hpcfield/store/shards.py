"""Reading the chunks of a Zarr shard directly. Zarr's own loop for them has only one thread."""

from itertools import product
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc
from numpy.typing import NDArray

CHECKSUM_BYTES = 4
_ENTRY_BYTES = 16  # of the index: a chunk's offset and its length
_PLAIN = ["bytes", "crc32c"]
_COMPRESSED = ["bytes", "blosc", "crc32c"]


class Shards:
    """The layout of an array whose chunks have a checksum, and may be compressed by Blosc."""

    def __init__(self, array: "zarr.Array[Any]", *, compressed: bool) -> None:
        assert array.shards
        self._chunk = array.chunks
        self._counts = tuple(np.floor_divide(array.shards, array.chunks).tolist())
        self._dtype = array.dtype.newbyteorder("<")
        self._compressed = compressed

    @classmethod
    def of(cls, array: "zarr.Array[Any]") -> "Shards | None":
        """Return an array's layout, unless it is of another kind."""
        if not array.shards:
            return None
        metadata: Any = array.metadata.to_dict()
        sharding = metadata["codecs"][0]["configuration"]
        chunk = sharding["codecs"]
        index = sharding["index_codecs"]
        is_known = (
            len(metadata["codecs"]) == 1
            and sharding["index_location"] == "end"
            and _names(index) == _PLAIN
            and _names(chunk) in (_PLAIN, _COMPRESSED)
            and chunk[0].get("configuration") == index[0]["configuration"] == {"endian": "little"}
        )
        return cls(array, compressed=_names(chunk) == _COMPRESSED) if is_known else None

    def read(self, path: Path, within: tuple[slice, ...], out: NDArray[Any]) -> None:
        """Fill `out` with a part of one shard."""
        touched = [
            range(part.start // extent, -(-part.stop // extent))
            for part, extent in zip(within, self._chunk, strict=True)
        ]
        size = path.stat().st_size
        with path.open("rb") as stream:
            index_bytes = _ENTRY_BYTES * int(np.prod(self._counts)) + CHECKSUM_BYTES
            stream.seek(max(0, size - index_bytes))
            index = checked(stream.read(), path).view("<u8").reshape(*self._counts, 2)
            for cell in product(*touched):
                offset, length = index[cell].tolist()
                if offset + length > size:
                    raise ValueError(f"{path.name} lacks a chunk")
                stream.seek(offset)
                values = self._decoded(checked(stream.read(length), path))
                in_chunk, in_out = self._overlap(cell, within)
                out[in_out] = values[in_chunk]

    def _decoded(self, data: NDArray[Any]) -> NDArray[Any]:
        plain = blosc.decompress(data) if self._compressed else data
        return np.frombuffer(plain, self._dtype).reshape(self._chunk)

    def _overlap(
        self, cell: tuple[int, ...], within: tuple[slice, ...]
    ) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return where a chunk's share of a part lies in the chunk, and where in the part."""
        in_chunk = []
        in_part = []
        for number, size, part in zip(cell, self._chunk, within, strict=True):
            first = number * size
            start = max(part.start, first)
            stop = min(part.stop, first + size)
            in_chunk.append(slice(start - first, stop - first))
            in_part.append(slice(start - part.start, stop - part.start))
        return tuple(in_chunk), tuple(in_part)


def checked(stored: Any, path: Path) -> NDArray[np.uint8]:
    """Return the bytes before a CRC32C, if it matches them."""
    data = np.frombuffer(stored, np.uint8)[:-CHECKSUM_BYTES]
    if google_crc32c.value(data) != int.from_bytes(stored[-CHECKSUM_BYTES:], "little"):
        raise ValueError(f"the checksum of {path.name} does not match")
    return data


def _names(codecs: Any) -> list[str]:
    return [codec["name"] for codec in codecs]
