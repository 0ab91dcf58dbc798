"""Reading and encoding a region of a Zarr array file by file, on all threads."""

import asyncio
import mmap
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore, StorePath

from hpcfield.kernels.threads import in_parallel
from hpcfield.store.shards import CHECKSUM_BYTES, Shards, checked

Region = tuple[slice | int, ...]  # of the leading axes, without strides
_EVERY_CHUNK: Any = {"write_empty_chunks": True}
_LARGE = 2**18  # values in a file


class _Files:
    """The parts of a region that lie in each file."""

    def __init__(self, array: "zarr.Array[Any]", region: Region) -> None:
        self.extents = array.shards or array.chunks
        padded = [*region, *[slice(None)] * (array.ndim - len(region))]
        found = [range(size)[part] for size, part in zip(array.shape, padded, strict=True)]
        self.spans = [range(s, s + 1) if isinstance(s, int) else s for s in found]
        self.shape = tuple(len(s) for s in found if isinstance(s, range))
        self.full_shape = tuple(map(len, self.spans))
        self.indices = list(
            product(
                *(
                    range(s.start // extent, -(-s.stop // extent)) if s else ()
                    for s, extent in zip(self.spans, self.extents, strict=True)
                )
            )
        )

    def part(self, number: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return where one file's part lies in the array, and where in the region."""
        outer = []
        inner = []
        for s, extent, index in zip(self.spans, self.extents, self.indices[number], strict=True):
            start = max(s.start, index * extent)
            stop = min(s.stop, (index + 1) * extent)
            outer.append(slice(start, stop))
            inner.append(slice(start - s.start, stop - s.start))
        return tuple(outer), tuple(inner)


def read_values(array: "zarr.Array[Any]", folder: Path, region: Region) -> NDArray[Any]:
    """Read a region. A file that is absent is an error, where Zarr would give NaN.

    Large files are read without Zarr, in a third of the time.
    """
    files = _Files(array, region)
    paths = [folder / array.metadata.encode_chunk_key(index) for index in files.indices]
    plain = not array.shards and array.compressors == (Crc32cCodec(),)
    shards = Shards.of(array)
    if not ((plain or shards) and np.prod(files.extents) >= _LARGE):
        _require(paths)
        values = np.asarray(array[region or ...])
        _require(paths)  # one may have gone meanwhile
        return values
    values = np.empty(files.full_shape, array.dtype)

    def read(number: int, _: int) -> None:
        outer, inner = files.part(number)
        within = tuple(
            slice(part.start % extent, (part.stop - 1) % extent + 1)
            for part, extent in zip(outer, files.extents, strict=True)
        )
        if shards:
            shards.read(paths[number], within, values[inner])
        else:
            whole = map_plain(paths[number], array.dtype.newbyteorder("<"), check=True)[0]
            values[inner] = whole.reshape(files.extents)[within]

    in_parallel(read, len(paths), 1)
    return values.reshape(files.shape)


def _require(paths: list[Path]) -> None:
    for path in paths:
        path.stat()


def map_plain(path: Path, dtype: DTypeLike, *, check: bool) -> tuple[NDArray[Any], mmap.mmap]:
    """The values of a chunk that is raw bytes and their CRC32C, and its mapping."""
    with path.open("rb") as stream:
        mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
    data = checked(mapping, path) if check else np.frombuffer(mapping, np.uint8)[:-CHECKSUM_BYTES]
    return data.view(dtype), mapping


def encode_values(
    array: "zarr.Array[Any]", region: Region, values: Any, save: Callable[[str, Any], None]
) -> None:
    """Call save(name, bytes) for each file of a region.

    The region must be made of whole files, because two writers of one would silently lose data.
    """
    files = _Files(array, region)
    for span, extent, size in zip(files.spans, files.extents, array.shape, strict=True):
        if span.start % extent or (span.stop % extent and span.stop != size):
            raise ValueError(f"{span.start}:{span.stop} covers part of a file of {extent}")
    given = np.broadcast_to(np.asarray(values, array.dtype), files.shape).reshape(files.full_shape)
    metadata: Any = array.metadata

    def encode(number: int, _: int) -> None:
        # In memory: on disk, Zarr would first read an edge file, and trip on any damage.
        memory: dict[str, Any] = {}
        outer, inner = files.part(number)
        blank = zarr.AsyncArray(metadata, StorePath(MemoryStore(memory)), _EVERY_CHUNK)
        asyncio.run(blank.setitem(outer, given[inner]))  # Zarr's own loop has only one thread
        ((name, data),) = memory.items()
        save(name, data.as_buffer_like())

    in_parallel(encode, len(files.indices), 1)
