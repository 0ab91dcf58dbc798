"""FreeSurfer's .annot, .label and per-vertex files, and plain lists of values.

nibabel reads these only from disk, and trusts the counts in them.
"""

import numpy as np

from hpcfield.arrays import Ints
from hpcfield.errors import InputError
from hpcfield.formats.vertex_maps.vertex_map import MAX_VERTICES, VertexMap

MORPH_MARK = b"\xff\xff\xff"
_MOST_LABELS = 100_000


class _Cursor:
    """Reads big-endian numbers and counted text, and refuses to pass the end."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    def take(self, count: int) -> bytes:
        if not 0 <= count <= len(self._data) - self._position:
            raise InputError("the file is damaged or cut short. Copy it again.")
        self._position += count
        return self._data[self._position - count : self._position]

    def integers(self, count: int) -> Ints:
        return np.frombuffer(self.take(4 * count), ">i4").astype(np.int64)

    def integer(self) -> int:
        return int(self.integers(1)[0])

    def text(self) -> str:
        return self.take(self.integer()).split(b"\0")[0].decode(errors="replace")


def parse_annotation(data: bytes) -> VertexMap:
    """Read an .annot file. A label's number is its row in the table; -1 stands for none."""
    cursor = _Cursor(data)
    count = _vertex_count(cursor.integer())
    vertices, colours = cursor.integers(2 * count).reshape(count, 2).T
    if vertices.min() < 0 or vertices.max() >= count:
        raise InputError("it names vertices that it does not have. Copy the file again.")
    if not cursor.integer():
        raise InputError("it has no table of names. Save it with its colour table.")
    names, by_colour = _colour_table(cursor)
    present, rows = np.unique(colours, return_inverse=True)
    values = np.full(count, -1.0)
    values[vertices] = np.array([by_colour.get(colour, -1) for colour in present.tolist()])[rows]
    return VertexMap(values, names=names)


def _colour_table(cursor: _Cursor) -> tuple[dict[int, str], dict[int, int]]:
    """The names by number, and the numbers by packed colour."""
    entries = cursor.integer()
    numbered = entries < 0  # the newer form, in which this was minus the version
    if numbered:
        cursor.integer()
    cursor.text()
    if numbered:
        entries = cursor.integer()
    if not 0 < entries <= _MOST_LABELS:
        raise InputError(f"its table claims {entries} names. Copy the file again.")
    names = {}
    by_colour: dict[int, int] = {}
    for row in range(entries):
        number = cursor.integer() if numbered else row
        names[number] = cursor.text()
        red, green, blue, _ = cursor.integers(4).tolist()
        by_colour.setdefault(red + 256 * green + 65536 * blue, number)
    return names, by_colour


def parse_morph(data: bytes) -> VertexMap:
    """Read a per-vertex file such as lh.thickness."""
    cursor = _Cursor(data)
    cursor.take(len(MORPH_MARK))
    count, _, per_vertex = cursor.integers(3).tolist()
    if per_vertex != 1:
        raise InputError(f"it has {per_vertex} values for each vertex. Give a file with one.")
    with np.errstate(invalid="ignore"):
        return VertexMap(np.frombuffer(cursor.take(4 * _vertex_count(count)), ">f4").astype(float))


def parse_label(text: str) -> VertexMap:
    """Read a .label file. Its vertices get the value 1; its coordinates and values are ignored."""
    lines = [(number, line.split()) for number, line in enumerate(text.split("\n"), start=1)]
    lines = [(number, words) for number, words in lines if words and not words[0].startswith("#")]
    numbers = []
    for number, words in lines:
        if not (words[0].isascii() and words[0].isdigit() and len(words[0]) < 10):
            raise InputError(
                f"line {number} does not start with a vertex's number. Give a label of a "
                "surface, not of a volume."
            )
        numbers.append(int(words[0]))
    if len(numbers) < 2:
        raise InputError("it lists no vertices. Check that it is the right file.")
    count, *vertices = numbers
    if count != len(vertices):
        raise InputError(f"it announces {count} vertices and lists {len(vertices)}. Copy it again.")
    values = np.zeros(_vertex_count(max(vertices) + 1))
    values[vertices] = 1
    return VertexMap(values, whole=False)


def parse_list(text: str) -> VertexMap:
    """Read text with one number on each line, and so for each vertex."""
    lines = text.rstrip().split("\n")
    values = np.empty(_vertex_count(len(lines)))
    for row, line in enumerate(lines):
        try:
            values[row] = float(line)
        except ValueError:
            raise InputError(
                f"line {row + 1} is not one number. Give one value for each vertex, and no header."
            ) from None
    return VertexMap(values)


def _vertex_count(count: int) -> int:
    if not 0 < count <= MAX_VERTICES:
        raise InputError(
            f"it claims {count:,} vertices, and the limit is 1 to {MAX_VERTICES:,}. Check that it "
            "is the right file."
        )
    return count
