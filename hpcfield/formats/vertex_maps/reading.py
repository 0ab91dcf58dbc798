"""Reading per-vertex files of any format, and telling their hemispheres."""

import gzip
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcfield.anatomy.cortex import LEFT, NO_SIDE, RIGHT, SIDE_NAMES
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import file_kind, file_size, opened, raise_if_disk_failed, read_text
from hpcfield.formats.vertex_maps import connectome, freesurfer
from hpcfield.formats.vertex_maps.vertex_map import MAX_BYTES, VertexMap, side_in_name

_CIFTI_ENDINGS = (".dlabel.nii", ".dscalar.nii", ".dtseries.nii", ".pscalar.nii", ".ptseries.nii")
_LIST_ENDINGS = (".csv", ".txt", ".tsv")
_ENDINGS = (".annot", ".label", ".gii", ".gii.gz", *_CIFTI_ENDINGS, *_LIST_ENDINGS)


def is_vertex_file(path: Path) -> bool:
    """Tell a file of values by vertex from a volume, by its ending or its first bytes."""
    with opened(path) as stream:
        is_morph = stream.read(len(freesurfer.MORPH_MARK)) == freesurfer.MORPH_MARK
    return is_morph or _is_cifti(path) or path.name.lower().endswith(_ENDINGS)


def side_by_name(path: Path) -> str:
    """Return "left" or "right" if a surface file has its side in its name, or else ""."""
    side = side_in_name(path)
    return SIDE_NAMES[side] if side != NO_SIDE and is_vertex_file(path) else ""


def read_vertex_maps(path: Path) -> list[VertexMap]:
    """Read a file's map of one hemisphere, or of both from CIFTI.

    The hemisphere is what the file says, or else what its name does, or else NO_SIDE.
    """
    data = _content(path)
    name = path.name.lower()
    is_morph = data.startswith(freesurfer.MORPH_MARK)
    text = read_text(path) if name.endswith(_LIST_ENDINGS) and not is_morph else None
    with errors_at(path):
        if is_morph:
            return [replace(freesurfer.parse_morph(data), side=side_in_name(path))]
        if text is not None:
            return [replace(freesurfer.parse_list(text), side=side_in_name(path))]
        if _is_cifti(path) or name.endswith(_CIFTI_ENDINGS):
            return connectome.parse_cifti(data)
        if name.endswith(".label"):
            label = freesurfer.parse_label(data.decode("utf-8-sig", errors="replace"))
            return [replace(label, side=side_in_name(path))]
        if name.endswith(".annot"):
            return [replace(freesurfer.parse_annotation(data), side=side_in_name(path))]
        if name.endswith((".gii", ".gii.gz")):
            return [_with_side(connectome.parse_gifti(data), side_in_name(path))]
        raise InputError(
            "this is no .annot, .label, per-vertex, GIFTI or CIFTI file. Convert it to one of them."
        )


def read_hemispheres(paths: Sequence[Path], counts: Sequence[Sequence[int]]) -> list[VertexMap]:
    """Read one file, or one for each hemisphere, into maps that know their side.

    Two files that do not tell their sides are the left and then the right. `counts` are the pairs
    of vertex counts that are expected, by which a single list of both hemispheres is divided.
    """
    maps = [each for path in paths for each in read_vertex_maps(path)]
    place = " and ".join(map(str, paths))
    sides = [each.side for each in maps]
    if sides == [NO_SIDE]:
        for left, right in counts:
            if maps[0].whole and len(maps[0].values) == left + right:
                halves = np.split(maps[0].values, [left])
                return [replace(maps[0], values=halves[side], side=side) for side in (LEFT, RIGHT)]
    if sides == [NO_SIDE, NO_SIDE]:
        return [replace(each, side=side) for each, side in zip(maps, (LEFT, RIGHT), strict=True)]
    if NO_SIDE in sides:
        raise InputError(
            f"{place}: neither content nor name tells the hemisphere. Start each file's name with "
            "'lh.' or 'rh.'."
        )
    for side in (LEFT, RIGHT):
        if sides.count(side) > 1:
            raise InputError(
                f"{place}: the {SIDE_NAMES[side]} hemisphere stands twice. Give one file for each, "
                "and join regions with `union`."
            )
    return maps


def _content(path: Path) -> bytes:
    data = b""
    if file_size(path) <= MAX_BYTES:
        with opened(path) as stream:
            try:
                packed = path.name.lower().endswith(".gz")
                data = (
                    gzip.GzipFile(fileobj=stream).read(MAX_BYTES + 1) if packed else stream.read()
                )
            except (OSError, EOFError, zlib.error) as error:
                raise_if_disk_failed(error)
                raise InputError(f"{path}: it is damaged or cut short. Copy it again.") from None
    if max(file_size(path), len(data)) > MAX_BYTES:
        raise InputError(
            f"{path}: the file is over the limit of {MAX_BYTES >> 20} MiB. Save the one map that "
            "you want by itself."
        )
    return data


def _is_cifti(path: Path) -> bool:
    kind = file_kind(path)
    return kind is not None and kind.key == "cifti"


def _with_side(found: VertexMap, named: int) -> VertexMap:
    if found.side == NO_SIDE:
        return replace(found, side=named)
    if named not in (NO_SIDE, found.side):
        raise InputError(
            f"it says that it is of the {SIDE_NAMES[found.side]} hemisphere, and its name says the "
            f"{SIDE_NAMES[named]}. Correct the one that is wrong."
        )
    return found
