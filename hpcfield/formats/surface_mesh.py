"""One triangle surface from an STL, GIFTI or FreeSurfer file."""

import io
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.refinement import MAX_FACETS
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.formats.files import (
    file_size,
    opened,
    raise_if_disk_failed,
    read_text,
    refuse_other_kind,
)
from hpcfield.formats.gifti_limits import check_markup, unpacks_beyond

MAX_SURFACE_BYTES = 512 * 2**20
_FREESURFER = b"\xff\xff\xfe"
_STL_HEADER = 84  # bytes
_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_LIA = np.array([[-1, 0, 0], [0, 0, -1], [0, 1, 0]])  # voxel axes in FreeSurfer's surface frame
_MOST_COORDINATE = 1e9
_UNKNOWN = 0  # NIfTI's codes of frames
_SCANNER = 1
# The volume centres that fMRIPrep and SimNIBS write into surfaces that need no move.
_PLACEHOLDERS = ([0, 0, 0], [0, 1, 0])
_SPHERE_RADIUS = 100  # of the spheres that register hemispheres, which lie in no head


def read_surface(path: Path, unit: float = MM, *, scanner_ras: bool = True) -> Surface:
    """Read the triangles as the file has them, unchecked for holes. `unit` is its length in m.

    A surface in FreeSurfer's frame is moved to the scanner's, where the file tells how, unless
    `scanner_ras` is false.
    """
    with opened(path) as stream:
        start = stream.read(_STL_HEADER)
    size = file_size(path)
    if size > MAX_SURFACE_BYTES:
        raise InputError(
            f"{path}: the file is over the limit of {MAX_SURFACE_BYTES >> 20} MiB for a surface. "
            "Decimate it, or save it as binary."
        )
    announced = int.from_bytes(start[-4:], "little")
    is_binary_stl = size == _STL_HEADER + _STL_TRIANGLE.itemsize * announced
    if not is_binary_stl:  # whose header may hold anything
        refuse_other_kind(
            path, "an STL, GIFTI or FreeSurfer surface", ("gifti", "freesurfer-surface")
        )
    kind = {".stl": "STL", ".gii": "GIFTI"}.get(path.suffix.lower())
    if start.startswith(_FREESURFER):
        kind = "FreeSurfer"
    if kind is None:
        raise InputError(
            f"{path}: this is neither .stl, .gii nor a FreeSurfer triangle surface. Convert it to "
            "one of them."
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # about what is checked here
            if kind == "STL":
                vertices = _binary_stl(path) if is_binary_stl else _text_stl(path)
                faces: Ints = np.arange(len(vertices)).reshape(-1, 3)
            elif kind == "GIFTI":
                vertices, faces = _gifti(path, scanner_ras)
            else:
                vertices, faces = _freesurfer(path, scanner_ras)
            _check_arrays(vertices, faces)
    except _NoSurfaceError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the libraries report damage with errors of a dozen kinds
        raise_if_disk_failed(error)
        cause = str(error)[:200] if type(error) is ValueError else "it is damaged or cut short"
        raise InputError(
            f"{path}: this is not a whole {kind} surface: {cause.rstrip('.')}. Copy or export it "
            "again."
        ) from None
    if len(faces) > MAX_FACETS:
        raise InputError(
            f"{path}: {len(faces):,} triangles are over the limit of {MAX_FACETS:,}. Decimate the "
            "surface."
        )
    return Surface(vertices.astype(np.float64) * unit, faces.astype(np.int32))


def read_hemisphere(path: Path) -> str | None:
    """Return 'left' or 'right', if a surface's metadata or its name says which it is."""
    if path.suffix.lower() == ".gii":
        with opened(path) as stream:
            named = re.search(rb"Cortex(Left|Right)", stream.read())
        if named:
            return named[1].decode().lower()
    return hemisphere_in_name(path)


def hemisphere_in_name(path: Path) -> str | None:
    """Return 'left' or 'right' for a name such as lh.pial, a.R.surf.gii or a_hemi-L.func.gii."""
    words = set(re.split(r"[._-]", path.name))
    sides = [
        side
        for side, marks in (("left", {"lh", "L", "left"}), ("right", {"rh", "R", "right"}))
        if words & marks
    ]
    return sides[0] if len(sides) == 1 else None


class _NoSurfaceError(Exception):
    """The file is whole, but cannot be read as a surface."""


def _check_arrays(vertices: Floats, faces: Ints) -> None:
    are_triangles = vertices.shape[1:] == faces.shape[1:] == (3,) and faces.dtype.kind in "iu"
    if not (are_triangles and 0 <= faces.min() <= faces.max() < len(vertices)):
        raise ValueError("its triangles name vertices that it does not have")
    if vertices.dtype.kind not in "iuf" or not (np.abs(vertices) < _MOST_COORDINATE).all():
        raise ValueError("a vertex has a coordinate that is not a number")


def _binary_stl(path: Path) -> Floats:
    """Return the triangles' corners. Most coils have such a casing, so this imports no library."""
    with opened(path) as stream:
        triangles = np.frombuffer(stream.read(), _STL_TRIANGLE, offset=_STL_HEADER)
    if not len(triangles):
        raise ValueError("it holds no complete solid")
    return triangles["corners"].reshape(-1, 3)


def _text_stl(path: Path) -> Floats:
    from trimesh.exchange import stl  # slow to import

    loaded = stl.load_stl_ascii(io.BytesIO(read_text(path).encode()))
    solids = loaded["geometry"].values() if "geometry" in loaded else [loaded]
    if not solids:
        raise ValueError("it holds no complete solid")
    return np.concatenate([solid["vertices"] for solid in solids])


def _gifti(path: Path, scanner_ras: bool) -> tuple[Floats, Ints]:
    from nibabel.gifti.gifti import GiftiImage  # slow to import

    with opened(path) as stream:
        data = stream.read()
    check_markup(data)
    if unpacks_beyond(data, MAX_SURFACE_BYTES):
        raise _NoSurfaceError(
            f"unpacked, it is over the limit of {MAX_SURFACE_BYTES >> 20} MiB for a surface. "
            "Decimate it."
        )
    image = GiftiImage.from_bytes(data)
    points, triangles = (image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle"))
    if image.darrays and not (points or triangles):
        raise _NoSurfaceError(
            "this GIFTI file holds values by vertex, and no surface. Give the surface that they "
            "belong to, whose name usually ends in .surf.gii."
        )
    if len(points) != 1 or len(triangles) != 1:
        raise ValueError("it needs one array of points and one of triangles")
    vertices = _in_scanner_frame(points[0], image.meta) if scanner_ras else points[0].data
    return vertices, triangles[0].data


def _in_scanner_frame(points: Any, file_metadata: Mapping[str, str]) -> Floats:
    """A GIFTI array's vertices, moved by its transform or by FreeSurfer's volume geometry."""
    system = points.coordsys
    radii = np.linalg.norm(points.data, axis=1)
    if system.dataspace == _SCANNER or np.allclose(radii, _SPHERE_RADIUS, rtol=0.01):
        return points.data
    matrix = np.reshape(system.xform, (4, 4)) if np.size(system.xform) == 16 else np.eye(4)
    if system.xformspace == _SCANNER and not np.array_equal(matrix, np.eye(4)):
        if matrix[3, :3].any():  # It is stored column by column.
            matrix = matrix.T
        return points.data @ matrix[:3, :3].T + matrix[:3, 3]
    # Workbench keeps the geometry in surfaces that it has moved, and calls their frame Talairach.
    if system.dataspace != _UNKNOWN or system.xformspace == _SCANNER:
        return points.data
    metadata = {**file_metadata, **points.meta}
    geometry = np.array(
        [[float(metadata.get(f"VolGeom{row}_{a}", math.nan)) for a in "RAS"] for row in "XYZC"]
    )
    axes = geometry[:3]
    centre = geometry[3]
    is_valid = np.isfinite(centre).all() and np.allclose(axes @ axes.T, np.eye(3), atol=1e-2)
    if not is_valid or centre.tolist() in _PLACEHOLDERS:
        return points.data
    return _from_surface_frame(points.data, axes, centre)


def _from_surface_frame(vertices: Floats, axes: Floats, centre: Floats) -> Floats:
    """Move vertices to the scanner's frame, given a volume's axes as rows, and its centre."""
    return vertices @ _LIA.T @ axes + centre


def _freesurfer(path: Path, scanner_ras: bool) -> tuple[Floats, Ints]:
    from nibabel.freesurfer.io import read_geometry  # slow to import

    with opened(path) as stream:
        stream.readline()  # who made it
        stream.readline()
        counts = np.frombuffer(stream.read(8), ">u4").tolist()
    if len(counts) < 2 or 12 * sum(counts) > file_size(path):
        raise ValueError("it is shorter than its header announces")
    vertices, faces, volume = read_geometry(path, read_metadata=True)
    if scanner_ras and volume.get("valid", "").startswith("1"):
        axes = np.array([volume["xras"], volume["yras"], volume["zras"]])
        vertices = _from_surface_frame(vertices, axes, volume["cras"])
    return vertices, faces
