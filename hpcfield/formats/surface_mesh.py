"""One triangle surface from an STL, GIFTI or FreeSurfer file."""

import io
import warnings
from pathlib import Path

import numpy as np
from nibabel.freesurfer.io import read_geometry
from nibabel.gifti.gifti import GiftiImage

from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.refinement import MAX_FACETS
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError
from hpcfield.formats.files import opened, read_text

MAX_SURFACE_BYTES = 512 * 2**20
_FREESURFER = b"\xff\xff\xfe"
_STL_HEADER, _STL_TRIANGLE = 84, 50  # bytes
_LIA = np.array([[-1, 0, 0], [0, 0, -1], [0, 1, 0]])  # voxel axes in FreeSurfer's surface frame


def read_surface(path: Path, unit: float = MM, *, scanner_ras: bool = True) -> Surface:
    """The triangles as the file has them, unchecked for holes. `unit` is its length in m.

    A FreeSurfer surface is moved to the scanner's coordinates, where the file tells them, unless
    `scanner_ras` is false.
    """
    with opened(path) as stream:
        start, size = stream.read(_STL_HEADER), path.stat().st_size
    if size > MAX_SURFACE_BYTES:
        raise InputError(
            f"{path}: the file is over the limit of {MAX_SURFACE_BYTES >> 20} MiB for a surface. "
            "Decimate it, or save it as binary."
        )
    suffix = path.suffix.lower()
    kind = (
        "FreeSurfer" if start[:3] == _FREESURFER else {".stl": "STL", ".gii": "GIFTI"}.get(suffix)
    )
    if kind is None:
        raise InputError(
            f"{path}: this is neither .stl, .gii nor a FreeSurfer triangle surface. Convert it to "
            "one of them."
        )
    try:
        if kind == "STL":
            count = int.from_bytes(start[-4:], "little")
            vertices, faces = _stl(path, binary=size == _STL_HEADER + _STL_TRIANGLE * count)
        else:
            vertices, faces = _gifti(path) if kind == "GIFTI" else _freesurfer(path, scanner_ras)
        sound = vertices.shape[1:] == faces.shape[1:] == (3,) and faces.dtype.kind in "iu"
        if not (sound and 0 <= faces.min() <= faces.max() < len(vertices)):
            raise ValueError("its triangles name vertices that it does not have")
    except Exception as error:  # the libraries report damage with errors of a dozen kinds
        cause = str(error) if type(error) is ValueError else "it is damaged or cut short"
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


def _stl(path: Path, *, binary: bool) -> tuple[Floats, Ints]:
    from trimesh.exchange import stl  # slow to import, and few commands need it

    if binary:
        with opened(path) as stream:
            loaded = stl.load_stl_binary(stream)
    else:
        loaded = stl.load_stl_ascii(io.BytesIO(read_text(path).encode()))
    solids = loaded["geometry"].values() if "geometry" in loaded else [loaded]
    if not solids:
        raise ValueError("it holds no complete solid")
    vertices = np.concatenate([solid["vertices"] for solid in solids])
    return vertices, np.arange(len(vertices)).reshape(-1, 3)


def _gifti(path: Path) -> tuple[Floats, Ints]:
    image = GiftiImage.from_bytes(path.read_bytes())
    arrays = [image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
    if any(len(found) != 1 for found in arrays):
        raise ValueError("it needs one array of points and one of triangles")
    return arrays[0][0].data, arrays[1][0].data


def _freesurfer(path: Path, scanner_ras: bool) -> tuple[Floats, Ints]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about files that do not describe their volume
        vertices, faces, volume = read_geometry(path, read_metadata=True)
    if scanner_ras and volume.get("valid", "").startswith("1"):
        axes = np.array([volume["xras"], volume["yras"], volume["zras"]])
        vertices = vertices @ _LIA.T @ axes + volume["cras"]
    return vertices, faces
