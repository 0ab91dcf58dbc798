"""Descriptions of arrays, and the Zarr metadata that they become."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numpy.typing import ArrayLike, NDArray
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from hpcfield.store.shards import CHECKSUM_BYTES

METADATA = "zarr.json"
PLAIN_CHUNK = "c.0"


@dataclass(frozen=True, eq=False)
class Variable:
    """An array that is known now, or one that tasks fill file by file and that starts as NaN."""

    dims: dict[str, int]
    description: str
    file: dict[str, int] = field(default_factory=dict)  # a file's extent; whole where not named
    chunk: dict[str, int] = field(default_factory=dict)  # what is read at once, within a file
    dtype: str = "float32"
    values: NDArray[Any] | None = None
    rounded: bool = False  # whether its last bits are zeros, so that it is worth compressing

    @property
    def bytes(self) -> int:
        """The size of all its values."""
        return math.prod(self.dims.values()) * np.dtype(self.dtype).itemsize

    def holding(self, values: NDArray[Any]) -> "Variable":
        """Return the same variable with its values."""
        return replace(self, values=values)


def constant_variable(values: ArrayLike, dims: str, description: str) -> Variable:
    """Describe an array whose values are known. `dims` names its axes, separated by spaces."""
    array = np.asarray(values)
    if array.dtype.kind == "U":
        array = array.astype(np.dtypes.StringDType())
    return Variable(dict(zip(dims.split(), array.shape, strict=True)), description, values=array)


def group_files(
    attributes: Mapping[str, Any], variables: Mapping[str, Variable], others: Mapping[str, bytes]
) -> dict[str, bytes]:
    """Return the files of a group by name. `others` holds the metadata of its existing arrays."""
    buffer = default_buffer_prototype().buffer
    memory: dict[str, Any] = {name: buffer.from_bytes(data) for name, data in others.items()}
    store = MemoryStore(memory)
    group = zarr.create_group(store, attributes=dict(attributes))
    for name, variable in variables.items():
        _create(group, name, variable)
    # xarray opens a store without a warning only if its metadata is consolidated.
    warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
    zarr.consolidate_metadata(store)
    return {name: data.to_bytes() for name, data in memory.items() if name not in others}


def plain_files(
    parts: Sequence[NDArray[Any]], description: str
) -> dict[str, list[bytes | memoryview]]:
    """Return the files of a flat array that is one chunk of raw bytes and their checksum.

    The array is given in parts of one type, and so is each file. Zarr would copy the values twice.
    """
    dtype = parts[0].dtype.newbyteorder("<")
    size = sum(part.size for part in parts)
    memory: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(memory),
        shape=(size,),
        dtype=dtype,
        chunks=(size,),
        compressors=[Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes={"description": description},
    )
    raw = [np.ascontiguousarray(part, dtype).view(np.uint8) for part in parts]
    checksum = reduce(google_crc32c.extend, raw, 0).to_bytes(CHECKSUM_BYTES, "little")
    return {
        METADATA: [memory[METADATA].to_bytes()],
        PLAIN_CHUNK: [*(part.data for part in raw), checksum],
    }


def _compressors(variable: Variable) -> list[Any]:
    if variable.rounded:
        return [BloscCodec(cname="zstd", clevel=1, shuffle="bitshuffle")]
    # Other fields in float32 hardly compress.
    return [] if variable.values is None else [ZstdCodec(level=1)]


def _create(group: zarr.Group, name: str, variable: Variable) -> None:
    file = {dim: max(1, variable.file.get(dim, size)) for dim, size in variable.dims.items()}
    chunk = {dim: min(size, variable.chunk.get(dim, size)) for dim, size in file.items()}
    shard = tuple(-(-file[dim] // chunk[dim]) * chunk[dim] for dim in file)
    values = variable.values
    array = group.create_array(
        name,
        shape=tuple(variable.dims.values()),
        dtype=variable.dtype if values is None else values.dtype,
        chunks=tuple(chunk.values()),
        shards=shard if chunk != file else None,
        fill_value=np.nan if values is None else None,
        # The checksum exposes an altered chunk to any reader.
        compressors=[*_compressors(variable), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=tuple(variable.dims),
        attributes={"description": variable.description},
        config={"write_empty_chunks": True},
    )
    if values is not None:
        array[...] = values
