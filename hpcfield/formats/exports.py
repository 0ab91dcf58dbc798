"""Fields as other programs read them. Each writer takes named arrays of (n,) or (n, 3) in SI."""

import io
import zlib
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import MM, Floats
from hpcfield.formats.image_header import ImageHeader
from hpcfield.formats.nifti import is_sheared
from hpcfield.formats.points import POSITION
from hpcfield.kernels.threads import in_parallel

Quantities = Mapping[str, Floats]

GIFTI_MARK = "Exported by hpcfield"  # in the metadata of each surface and each file of values
_STRUCTURES = {"left": "CortexLeft", "right": "CortexRight", None: "Cortex"}
_LONGEST_NIFTI1_SIDE = 2**15 - 1
_PIECE = 2**24  # bytes that one thread compresses
_SAMPLE = 2**12  # bytes, of each of the samples that show how well a piece compresses
_SAMPLE_STEP = 2**18 + _SAMPLE
_WORTHWHILE = 0.8  # the compressed share of the samples; a dense field stays above it
_GZIP_WINDOW = zlib.MAX_WBITS | 16
_PLACE_FIELDS = (
    *("sform_code", "srow_x", "srow_y", "srow_z", "qform_code", "xyzt_units"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def _columns(quantities: Quantities) -> dict[str, Floats]:
    columns: dict[str, Floats] = {}
    for name, values in quantities.items():
        if values.ndim == 1:
            columns[name] = values
        else:
            for axis, component in zip("xyz", values.T, strict=True):
                columns[f"{name}_{axis}"] = component
    return columns


def csv_file(points: Floats, quantities: Quantities) -> bytes:
    """Encode the points in mm and their values as a table, with a column for each component."""
    columns = dict(zip(POSITION, points.T / MM, strict=True)) | _columns(quantities)
    stream = io.BytesIO()
    np.savetxt(
        stream,
        np.column_stack(list(columns.values())),
        "%.8g",
        ",",
        header=",".join(columns),
        comments="",
    )
    return stream.getvalue()


def numpy_file(points: Floats, quantities: Quantities) -> bytes:
    """Encode the points in mm and their values as an .npz file."""
    stream = io.BytesIO()
    np.savez(stream, point_mm=points / MM, allow_pickle=False, **quantities)
    return stream.getvalue()


def vtu_file(points: Floats, quantities: Quantities) -> bytes:
    """Encode the points in mm and their values as a cloud of vertices for ParaView."""
    import meshio  # slow to import

    cloud = meshio.Mesh(
        points / MM, [("vertex", np.arange(len(points))[:, None])], dict(quantities)
    )
    with TemporaryDirectory() as folder:
        cloud.write(path := Path(folder) / "field.vtu")
        return path.read_bytes()


def gifti_file(surface: Surface, quantities: Quantities, side: str | None = None) -> bytes:
    """Encode a surface, and then one array for each component, as one file."""
    return _gifti([*_geometry_arrays(surface, side), *_value_arrays(quantities)], side)


def surf_gifti_file(surface: Surface, side: str | None) -> bytes:
    """Encode a surface as a .surf.gii file. Its `side` is 'left', 'right', or None for both."""
    return _gifti(_geometry_arrays(surface, side), side)


def func_gifti_file(quantities: Quantities, side: str | None) -> bytes:
    """Encode values by vertex as a .func.gii file, with one array for each component."""
    return _gifti(_value_arrays(quantities), side)


def _gifti(arrays: list[Any], side: str | None) -> bytes:
    from nibabel.gifti.gifti import GiftiImage, GiftiMetaData  # slow to import

    metadata = {"AnatomicalStructurePrimary": _STRUCTURES[side], "Description": GIFTI_MARK}
    return GiftiImage(darrays=arrays, meta=GiftiMetaData(metadata)).to_bytes()


def _geometry_arrays(surface: Surface, side: str | None) -> list[Any]:
    from nibabel.gifti.gifti import GiftiCoordSystem, GiftiDataArray
    from nibabel.nifti1 import xform_codes

    scanner = xform_codes.code["scanner"]
    points = GiftiDataArray(
        (surface.vertices / MM).astype("f4"),
        "NIFTI_INTENT_POINTSET",
        coordsys=GiftiCoordSystem(scanner, scanner),
        meta={"AnatomicalStructurePrimary": _STRUCTURES[side], "GeometricType": "Anatomical"},
    )
    return [points, GiftiDataArray(surface.faces.astype("i4"), "NIFTI_INTENT_TRIANGLE")]


def _value_arrays(quantities: Quantities) -> list[Any]:
    from nibabel.gifti.gifti import GiftiDataArray

    return [
        GiftiDataArray(values.astype("f4"), meta={"Name": name})
        for name, values in _columns(quantities).items()
    ]


def nifti_file(
    values: Floats, affine: Floats, description: str, like: ImageHeader | None = None
) -> bytes:
    """Encode an image. With the header of one on the same grid, it takes that one's forms."""
    from nibabel import Nifti1Image, Nifti2Image

    kind = Nifti2Image if max(values.shape) > _LONGEST_NIFTI1_SIDE else Nifti1Image
    header = kind.header_class()
    header.set_data_dtype(values.dtype)
    header.set_data_shape(values.shape)
    if like:
        for name in _PLACE_FIELDS:
            header[name] = like.fields[name]
        header["pixdim"][:4] = like.fields["pixdim"][:4]
    else:
        in_mm = np.diag([1 / MM] * 3 + [1]) @ affine
        header.set_sform(in_mm, "aligned")
        header.set_qform(in_mm, "unknown" if is_sheared(affine) else "aligned")  # It cannot shear.
    if not header["xyzt_units"]:
        header.set_xyzt_units("mm")
    header["descrip"] = description.encode()
    return kind(values, None, header).to_bytes()


def packed(data: bytes, name: str) -> bytes:
    """Compress a file's content if its name ends in .gz: in pieces, which gzip reads as one."""
    if not name.lower().endswith(".gz"):
        return data
    pieces: dict[int, bytes] = {}
    view = memoryview(data)

    def compress(start: int, stop: int) -> None:
        samples = b"".join(view[at : at + _SAMPLE] for at in range(start, stop, _SAMPLE_STEP))
        is_worthwhile = len(zlib.compress(samples, 1)) < _WORTHWHILE * len(samples)
        level = zlib.Z_BEST_SPEED if is_worthwhile else zlib.Z_NO_COMPRESSION
        packer = zlib.compressobj(level, wbits=_GZIP_WINDOW, strategy=zlib.Z_RLE)
        pieces[start] = packer.compress(view[start:stop]) + packer.flush()

    in_parallel(compress, len(data), _PIECE)
    return b"".join(pieces[start] for start in sorted(pieces))


def gmsh_element_data(quantities: Quantities) -> bytes:
    """Encode values by element as SimNIBS reads them after a binary mesh of version 2.2."""
    sections = []
    for name, values in quantities.items():
        rows = values.reshape(len(values), -1)
        records = np.empty(len(rows), [("number", "<i4"), ("values", "<f8", rows.shape[1:])])
        records["number"] = np.arange(1, len(rows) + 1)
        records["values"] = rows
        head = f'$ElementData\n1\n"{name}"\n1\n0\n4\n0\n{rows.shape[1]}\n{len(rows)}\n0\n'
        sections += [head.encode(), records.tobytes(), b"$EndElementData\n"]
    return b"".join(sections)
