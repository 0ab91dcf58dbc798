"""Gmsh meshes, versions 2.2 and 4.1, ASCII and binary. Only tetrahedra and their tags are read.

meshio cannot take this over: it needs a line end after binary data, which SimNIBS leaves out.
"""

import mmap
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpcfield.anatomy.head import MAX_TETRAHEDRA, Mesh
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import opened, refuse_other_kind
from hpcfield.formats.gmsh_groups import tissue_tags
from hpcfield.formats.memory import memory_content
from hpcfield.store.atomic import write_atomically

_TRIANGLE = 2
_TETRAHEDRON = 4
# Corner counts by element type: the tetrahedron, and points, lines and faces, which are skipped.
_CORNERS = {15: 1, 1: 2, 8: 3, 2: 3, 3: 4, 9: 6, _TETRAHEDRON: 4}
_NODE = np.dtype([("number", "<i4"), ("position", "<f8", 3)])
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_REMEDY = "Copy the file again, or save it from Gmsh in version 2.2 or 4.1."
_GROUP_NAME = re.compile(r'^[ \t]*3[ \t]+([0-9]{1,9})[ \t]+"([^"\n]*)"', re.MULTILINE)

# A volume that is in no physical group stands in a block with the negative of its own number.
Block = tuple[Ints, Ints, Ints]  # tetrahedra's numbers, groups and node numbers


class _Cursor:
    """Reads on through a file, giving the numbers of binary and ASCII sections alike."""

    def __init__(self, data: mmap.mmap | bytes) -> None:
        self.data, self.at, self.section = data, 0, "MeshFormat"
        self._numbers: Floats | None = None
        if data[:3] == b"\xef\xbb\xbf":
            self.at = 3
        if self.next_section() != "MeshFormat":
            raise InputError("this is not a Gmsh mesh. Give a .msh file, unpacked.")
        self.version, mode, size = self.line().split()
        self.binary = mode == "1"
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1") or size != "8":
            raise InputError(f"Gmsh version {self.version} cannot be read. {_REMEDY}")
        if self.binary and self.take("<i4", 1)[0] != 1:
            raise InputError(f"the file is big-endian or was altered as text. {_REMEDY}")
        self.leave()

    def next_section(self) -> str | None:
        match = _SECTION.match(self.data, self.at)
        if match:
            self.at, self.section = match.end(), match[1].decode()
        return self.section if match else None

    def line(self) -> str:
        end = self.data.find(b"\n", self.at, self.at + 200)
        text, self.at = self.data[self.at : max(end, self.at)], end + 1
        return text.decode()

    def text(self) -> str:
        """The rest of a section that is text in binary files too."""
        return self.data[self.at : self._end()].decode(errors="replace")

    def leave(self) -> None:
        self.at = self._end() + len(f"$End{self.section}")
        self._numbers = None

    def _end(self) -> int:
        end = self.data.find(f"$End{self.section}".encode(), self.at)
        if end < 0:
            raise ValueError("no end")
        return end

    def peek(self, kind: DTypeLike, most: int) -> NDArray[Any]:
        """Up to `most` of the next values. In a binary file, they are a view that cannot change."""
        if most < 0:
            raise ValueError("negative count")
        if self.binary:
            size = np.dtype(kind).itemsize
            most = min(most, (len(self.data) - self.at) // size)
            if most <= 0:
                return np.zeros(0, kind)
            return np.frombuffer(self.data, kind, most, self.at)
        if self._numbers is None:
            with warnings.catch_warnings(action="error"):
                self._numbers = np.fromstring(self.data[self.at : self._end()], sep=" ")
        with np.errstate(invalid="ignore"):  # `take` refuses what did not fit
            return self._numbers[:most].astype(kind)

    def take(self, kind: DTypeLike, count: int) -> NDArray[Any]:
        values = self.peek(kind, count)
        if len(values) < count:
            raise ValueError("too few values")
        if self._numbers is None:
            self.at += values.nbytes
        elif values.dtype.kind == "i" and (values != self._numbers[:count]).any():
            raise ValueError("no whole number")
        else:
            self._numbers = self._numbers[count:]
        return values

    def ints(self, count: int) -> list[int]:
        return self.take("<i4", count).tolist()

    def sizes(self, count: int) -> list[int]:
        return self.take("<i8", count).tolist()


@contextmanager
def _reading(path: Path) -> Iterator[_Cursor]:
    refuse_other_kind(path, "a Gmsh mesh", ["gmsh"])
    content = memory_content(path)
    with opened(path) as stream, errors_at(path):
        cursor = None
        # The map is closed when the last array that views it is gone.
        data = (
            mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) if content is None else content
        )
        try:
            cursor = _Cursor(data)
            yield cursor
        except InputError:
            raise
        except (ValueError, IndexError, OverflowError, DeprecationWarning):
            section = cursor.section if cursor else "MeshFormat"
            raise InputError(f"section ${section} is cut off or damaged. {_REMEDY}") from None


def count_nodes(path: Path) -> int:
    """Return the number of nodes, from the file's first lines alone."""
    with _reading(path) as cursor:
        while section := cursor.next_section():
            if section == "Nodes":
                if cursor.version != "4.1":
                    return _within_limit(int(cursor.line()))
                if cursor.binary:
                    return _within_limit(cursor.sizes(2)[1])
                return _within_limit(int(cursor.line().split()[1]))
            cursor.leave()
        raise InputError(f"there is no $Nodes section. {_REMEDY}")


def read_gmsh(path: Path) -> Mesh:
    """Read the tetrahedra of a mesh in millimetres. Their physical groups are their tissues."""
    with _reading(path) as cursor:
        modern = cursor.version == "4.1"
        nodes = None
        found = None
        names: dict[int, str] = {}
        physical: dict[int, list[int]] = {}
        while section := cursor.next_section():
            if section == "PhysicalNames":
                names = {int(number): name for number, name in _GROUP_NAME.findall(cursor.text())}
            elif nodes is not None and found is not None:
                break
            elif section == "Entities" and modern:
                physical = _physical_tags(cursor)
            elif section == "PartitionedEntities" and modern:
                physical = physical | _partitioned_tags(cursor, physical)
            elif section == "Nodes":
                nodes = _nodes_v4(cursor) if modern else _nodes_v2(cursor)
            elif section == "Elements":
                found = list(_tets_v4(cursor, physical) if modern else _tets_v2(cursor))
            cursor.leave()
        if nodes is None or not found or not sum(len(block[0]) for block in found):
            raise InputError("the file holds no tetrahedra. Give a complete volume mesh.")
        numbers, groups, corners = (_joined(parts) for parts in zip(*found, strict=True))
        tags, notes, renumbered = tissue_tags(groups.astype(np.int32, copy=False), names)
        with np.errstate(invalid="ignore"):
            positions = nodes[1] * MM
        tets = _rows(nodes[0], corners, numbers)
        return Mesh(positions, tets, tags, numbers, notes=notes, renumbered=renumbered)


def _joined(parts: Sequence[Ints]) -> Ints:
    """Copy some blocks' numbers or corners into one new array."""
    if parts[0].ndim == 1 or any(part.strides[1] != parts[0].itemsize for part in parts):
        return np.concatenate(parts)
    # Copying each row as one item is several times faster.
    row = np.dtype((np.void, 4 * parts[0].itemsize))
    return np.concatenate([part.view(row) for part in parts]).view(parts[0].dtype)


def _rows(node_numbers: Ints, corners: Ints, numbers: Ints) -> Ints:
    """Turn node numbers, which may have gaps and any order, into rows. It may overwrite corners."""
    count = len(node_numbers)
    if np.array_equal(node_numbers, np.arange(1, count + 1)):
        if corners.min() >= 1 and corners.max() <= count:
            corners -= 1
            return corners.astype(np.int32, copy=False)
        rows = corners
        unknown = (corners < 1) | (corners > count)
    else:
        order = np.argsort(node_numbers)
        ranked = node_numbers[order]
        for twice in ranked[1:][np.diff(ranked) == 0]:
            raise InputError(f"two nodes have the number {twice}. {_REMEDY}")
        if ranked[0] >= 0 and ranked[-1] < 16 * count:
            table = np.zeros(ranked[-1] + 1, np.int32)
            table[node_numbers] = np.arange(count)
            rows = table.take(corners, mode="clip")
        else:
            rows = order.take(np.searchsorted(ranked, corners), mode="clip")
        unknown = node_numbers.take(rows) != corners
    if unknown.any():
        element, corner = np.argwhere(unknown)[0]
        raise InputError(
            f"element {numbers[element]} uses node {corners[element, corner]}, which the file "
            f"does not list. {_REMEDY}"
        )
    return rows.astype(np.int32, copy=False)


def _within_limit(count: int) -> int:
    if count < 0:
        raise ValueError("negative count")
    if count > MAX_TETRAHEDRA:
        raise InputError(
            f"it announces {count:,} nodes or elements, over the limit of {MAX_TETRAHEDRA:,}. "
            "Use a coarser mesh."
        )
    return count


def _corner_count(kind: int) -> int:
    if kind not in _CORNERS:
        raise InputError(
            f"it has elements of Gmsh type {kind}. Mesh the head with first-order tetrahedra only."
        )
    return _CORNERS[kind]


def _nodes_v2(cursor: _Cursor) -> tuple[Ints, Floats]:
    count = _within_limit(int(cursor.line()))
    if cursor.binary:
        records = cursor.take(_NODE, count)
        return records["number"].copy(), records["position"]
    rows = cursor.take("<f8", 4 * count).reshape(-1, 4)
    if not (np.abs(rows[:, 0]) < 2**53).all():
        raise ValueError("no node's number")
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _tets_v2(cursor: _Cursor) -> Iterator[Block]:
    left = _within_limit(int(cursor.line()))
    while left > 0:
        first = cursor.peek("<i4", 3).tolist()
        kind, count, n_tags = first if cursor.binary else (first[1], 1, first[2])
        width = n_tags + _corner_count(kind)
        if n_tags < 0 or not 0 <= count <= left:
            raise ValueError("bad element header")
        if count == 1:  # ASCII, and Gmsh's own binary files, repeat a header for every element
            same, number = ([0, 1, 2], 3) if cursor.binary else ([1, 2], 0)
            rows = _take_run(cursor, 3 + cursor.binary + width, same, left)
        else:
            cursor.ints(3)
            rows, number = cursor.take("<i4", count * (1 + width)).reshape(count, 1 + width), 0
        left -= len(rows)
        if kind == _TETRAHEDRON:
            groups = np.abs(rows[:, -width]) if n_tags else np.zeros(len(rows), np.int32)
            if n_tags > 1 and not groups.all():
                groups = np.where(groups == 0, -np.abs(rows[:, 1 - width]), groups)
            yield rows[:, number], groups, rows[:, -4:]


def _take_run(cursor: _Cursor, width: int, same: list[int], most: int) -> Ints:
    """The next rows that agree with the first in the columns `same`."""
    count = 1
    while True:
        count = min(8 * count, most)
        values = cursor.peek("<i4", count * width)
        rows = values[: len(values) // width * width].reshape(-1, width)
        differs = (rows[:, same] != rows[0, same]).any(axis=1)
        if differs.any() or count == most or len(rows) < count:
            count = int(differs.argmax()) if differs.any() else len(rows)
            return cursor.take("<i4", count * width).reshape(count, width)


def _physical_tags(cursor: _Cursor) -> dict[int, list[int]]:
    """The physical tags of each volume."""
    volumes = {}
    for dimension, count in enumerate(cursor.sizes(4)):
        for _ in range(count):
            (entity,) = cursor.ints(1)
            tags = _entity_tags(cursor, dimension)
            if dimension == 3:
                volumes[entity] = tags
    return volumes


def _partitioned_tags(cursor: _Cursor, physical: dict[int, list[int]]) -> dict[int, list[int]]:
    """The physical tags of each part of a volume: those of the whole, or else its own."""
    cursor.sizes(1)  # the number of partitions
    (ghosts,) = cursor.sizes(1)
    cursor.ints(2 * ghosts)
    volumes = {}
    for dimension, count in enumerate(cursor.sizes(4)):
        for _ in range(count):
            entity, _, parent = cursor.ints(3)
            cursor.ints(*cursor.sizes(1))  # its partitions
            tags = _entity_tags(cursor, dimension)
            if dimension == 3:
                volumes[entity] = physical.get(parent) or tags or [-abs(parent)]
    return volumes


def _entity_tags(cursor: _Cursor, dimension: int) -> list[int]:
    """Read an entity's box, physical tags and boundary. A tag's sign is only an orientation."""
    cursor.take("<f8", 6 if dimension else 3)
    tags = cursor.ints(*cursor.sizes(1))
    if dimension:
        cursor.ints(*cursor.sizes(1))
    return sorted({abs(tag) for tag in tags})


def _nodes_v4(cursor: _Cursor) -> tuple[Ints, Floats]:
    n_blocks, total, _, _ = cursor.sizes(4)
    _within_limit(total)
    numbers, positions = [], []
    for _ in range(n_blocks):
        (dimension, _, parametric), (count,) = cursor.ints(3), cursor.sizes(1)
        width = 3 + dimension * parametric
        numbers.append(cursor.take("<i8", count))
        positions.append(cursor.take("<f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(numbers), np.concatenate(positions)


def _tets_v4(cursor: _Cursor, physical: dict[int, list[int]]) -> Iterator[Block]:
    n_blocks, total, _, _ = cursor.sizes(4)
    _within_limit(total)
    for _ in range(n_blocks):
        (_, entity, kind), (count,) = cursor.ints(3), cursor.sizes(1)
        width = 1 + _corner_count(kind)
        rows = cursor.take("<i8", count * width).reshape(count, width)
        if kind == _TETRAHEDRON:
            tags = physical.get(entity) or [-abs(entity)]
            if len(tags) > 1:
                raise InputError(
                    f"volume {entity} is in the physical groups {tags[:10]}, so its tissue is "
                    "ambiguous. Keep it in one group."
                )
            yield rows[:, 0], np.full(count, tags[0]), rows[:, 1:]


def write_gmsh(path: Path, mesh: Mesh) -> None:
    """Write the tetrahedra of a mesh, as `gmsh_file` encodes them."""
    write_atomically(path, gmsh_file(mesh))


def gmsh_file(
    mesh: Mesh, triangles: Ints | None = None, triangle_tags: Ints | None = None
) -> bytes:
    """Encode a mesh as SimNIBS does: version 2.2, binary, in millimetres.

    Any triangles, (n, 3) rows of the nodes, come first. No line end follows binary data.
    """
    nodes = np.empty(len(mesh.nodes), _NODE)
    nodes["number"] = np.arange(1, len(nodes) + 1)
    nodes["position"] = mesh.nodes / MM
    blocks = [(_TETRAHEDRON, mesh.tets, mesh.tags)]
    if triangles is not None and triangle_tags is not None:
        blocks.insert(0, (_TRIANGLE, triangles, triangle_tags))
    parts = [
        b"$MeshFormat\n2.2 1 8\n\x01\0\0\0\n$EndMeshFormat\n",
        b"$Nodes\n%d\n%b$EndNodes\n" % (len(nodes), nodes.tobytes()),
        b"$Elements\n%d\n" % sum(len(tags) for _, _, tags in blocks),
    ]
    first = 1
    for kind, corners, tags in blocks:
        numbers = np.arange(first, first + len(tags), dtype=np.int32)
        parts.append(np.array([kind, len(tags), 2], "<i4").tobytes())
        parts.append(np.column_stack([numbers, tags, tags, corners + 1]).astype("<i4").tobytes())
        first += len(tags)
    return b"".join([*parts, b"$EndElements\n"])
