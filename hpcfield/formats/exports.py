"""Fields as other programs read them. Each writer takes named arrays of (n,) or (n, 3) in V/m."""

import io
import zlib
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import MM, Floats
from hpcfield.formats.points import POSITION
from hpcfield.kernels.threads import in_parallel

Quantities = Mapping[str, Floats]


def _columns(quantities: Quantities) -> dict[str, Floats]:
    columns: dict[str, Floats] = {}
    for name, values in quantities.items():
        parts = (
            {name: values}
            if values.ndim == 1
            else {f"{name}_{'xyz'[a]}": values[:, a] for a in range(3)}
        )
        columns |= parts
    return columns


def csv_file(points: Floats, quantities: Quantities) -> bytes:
    columns, stream = (
        dict(zip(POSITION, points.T / MM, strict=True)) | _columns(quantities),
        io.BytesIO(),
    )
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
    stream = io.BytesIO()
    np.savez(stream, point_mm=points / MM, allow_pickle=False, **quantities)
    return stream.getvalue()


def vtu_file(points: Floats, quantities: Quantities) -> bytes:
    import meshio  # slow to import

    cloud = meshio.Mesh(
        points / MM, [("vertex", np.arange(len(points))[:, None])], dict(quantities)
    )
    with TemporaryDirectory() as folder:
        cloud.write(path := Path(folder) / "field.vtu")
        return path.read_bytes()


def gifti_file(surface: Surface, quantities: Quantities) -> bytes:
    """The surface, and then one array for each component."""
    from nibabel.gifti.gifti import GiftiDataArray, GiftiImage

    arrays = [
        GiftiDataArray((surface.vertices / MM).astype("f4"), "NIFTI_INTENT_POINTSET"),
        GiftiDataArray(surface.faces.astype("i4"), "NIFTI_INTENT_TRIANGLE"),
        *(
            GiftiDataArray(v.astype("f4"), meta={"Name": name})
            for name, v in _columns(quantities).items()
        ),
    ]
    return GiftiImage(darrays=arrays).to_bytes()


def nifti_file(values: Floats, affine: Floats, description: str) -> bytes:
    from nibabel.nifti1 import Nifti1Image

    in_mm = np.diag([1 / MM] * 3 + [1]) @ affine
    image = Nifti1Image(values, in_mm)
    image.set_qform(in_mm, "aligned")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = description.encode()
    return image.to_bytes()


def packed(data: bytes, name: str) -> bytes:
    """Compressed if the file's name asks for that: in pieces, which gzip reads as one."""
    if not name.lower().endswith(".gz"):
        return data
    pieces, view = dict[int, bytes](), memoryview(data)

    def compress(start: int, stop: int) -> None:
        samples = b"".join(view[at : at + 2**12] for at in range(start, stop, 2**18 + 2**12))
        worthwhile = len(zlib.compress(samples, 1)) < 0.8 * len(samples)  # not for a dense field
        packer = zlib.compressobj(int(worthwhile), wbits=31, strategy=zlib.Z_RLE)
        pieces[start] = packer.compress(view[start:stop]) + packer.flush()

    in_parallel(compress, len(data), 2**24)
    return b"".join(pieces[start] for start in sorted(pieces))


def gmsh_element_data(quantities: Quantities) -> bytes:
    """The sections that follow a binary mesh of version 2.2, as SimNIBS reads them."""
    sections = []
    for name, values in quantities.items():
        rows = values.reshape(len(values), -1)
        records = np.empty(len(rows), [("number", "<i4"), ("values", "<f8", rows.shape[1:])])
        records["number"], records["values"] = np.arange(1, len(rows) + 1), rows
        head = f'$ElementData\n1\n"{name}"\n1\n0\n4\n0\n{rows.shape[1]}\n{len(rows)}\n0\n'
        sections += [head.encode(), records.tobytes(), b"$EndElementData\n"]
    return b"".join(sections)
