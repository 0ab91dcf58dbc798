"""Fields on the cortex as GIFTI: which files a name asks for, and what each one holds."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import Bools
from hpcfield.formats import exports
from hpcfield.formats.files import opened
from hpcfield.formats.recognition import START_BYTES

GEOMETRY_ENDING = ".surf.gii"
VALUES_ENDINGS = (".func.gii", ".shape.gii")
_LETTERS = {"left": "L", "right": "R"}

Sampler = Callable[[Surface], exports.Quantities]


def is_paired(path: Path) -> bool:
    """Tell whether a name is that of a surface alone, or of values alone."""
    return path.name.lower().endswith((GEOMETRY_ENDING, *VALUES_ENDINGS))


def paired_files(
    path: Path, surface: Surface, side: str | None, sample: Sampler
) -> dict[Path, bytes]:
    """Return the contents of a .surf.gii and a .func.gii file, of which `path` names one."""
    stem = path.name.rsplit(".", 2)[0]
    geometry = exports.surf_gifti_file(surface, side)
    values = exports.func_gifti_file(sample(surface), side)
    if path.name.lower().endswith(GEOMETRY_ENDING):
        return {path: geometry, path.with_name(stem + VALUES_ENDINGS[0]): values}
    return {path: values, path.with_name(stem + GEOMETRY_ENDING): geometry}


def files_beside(
    path: Path, surfaces: Mapping[str | None, Surface], sample: Sampler
) -> dict[Path, bytes]:
    """Return a pair of files for each surface, named after a .gii file that holds everything."""
    files: dict[Path, bytes] = {}
    for side, surface in surfaces.items():
        letter = f".{_LETTERS[side]}" if side and len(surfaces) > 1 else ""
        named = path.with_name(path.stem + letter + VALUES_ENDINGS[0])
        files |= paired_files(named, surface, side, sample)
    return files


def was_exported(path: Path) -> bool:
    """Tell whether a GIFTI file is one that hpcfield wrote."""
    if not path.is_file():
        return False
    with opened(path) as stream:
        return exports.GIFTI_MARK.encode() in stream.read(START_BYTES)


def halves(surface: Surface) -> dict[str | None, Surface]:
    """Split a whole brain's surface at the plane halfway between its left and right ends."""
    x = surface.vertices[:, 0]
    is_left = x[surface.faces].mean(axis=1) < (x.min() + x.max()) / 2
    return {"left": _part(surface, is_left), "right": _part(surface, ~is_left)}


def _part(surface: Surface, chosen: Bools) -> Surface:
    used, faces = np.unique(surface.faces[chosen], return_inverse=True)
    return Surface(surface.vertices[used], faces.reshape(-1, 3).astype(np.int32))
