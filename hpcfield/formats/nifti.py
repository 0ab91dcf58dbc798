"""Images, as NIfTI or FreeSurfer's MGZ: their values, their grids, and masks."""

import bz2
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpcfield.anatomy.regions import Mask
from hpcfield.anatomy.volumes import Volume
from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import file_size, opened, refuse_other_kind
from hpcfield.formats.image_header import HEADER_BYTES, ImageHeader, parse_header

MAX_VALUES = 2**29
MAX_IMAGE_BYTES = 2**30  # of the values in memory
MAX_LABELLED_VOXELS = 2**27  # in the box round what is not zero in labels or a mask

_MOST_DEFLATION = 1040  # gzip cannot pack by more than this factor
_PIECE = 2**24  # bytes
_PAIR = re.compile(r"\.(img|hdr)(?=(\.gz)?$)", re.IGNORECASE)
_LAYOUT_FIELDS = {"magic", "eol_check", "vox_offset"}  # nibabel refuses odd values in these
_LARGE_MASK = 2**25  # voxels
_ROUNDING = 1e-3  # how far from a whole number any label may be
_RESAVED = 0.02  # the same for labels that once went through a scale factor


@dataclass(frozen=True, eq=False)
class Image(Volume):
    """A volume from a file, with the warnings about it."""

    notes: tuple[str, ...] = ()  # each starts with the file's name


@dataclass(frozen=True, eq=False)
class MaskImage(Mask):
    """A mask from a file, with the warnings about it."""

    notes: tuple[str, ...] = ()  # each starts with the file's name


@dataclass(frozen=True)
class _Unread:
    """The values of an image, which nibabel reads when it needs them."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(read_image(self.path).values, dtype).reshape(self.shape)


@contextmanager
def _unpacked(path: Path) -> Iterator[io.BufferedIOBase]:
    """Open a file, which its first bytes may show to be compressed."""
    with opened(path) as stream, errors_at(path):
        start = stream.read(3)
        stream.seek(0)
        try:
            if start.startswith(b"\x1f\x8b"):
                yield gzip.GzipFile(fileobj=stream)
            else:
                yield bz2.BZ2File(stream) if start == b"BZh" else stream
        except (OSError, EOFError, zlib.error) as error:
            if getattr(error, "errno", None):  # The file system failed, not the file.
                raise
            raise InputError(
                "this is not a whole NIfTI or MGZ file: it cannot be unpacked. Copy it again."
            ) from None


def _part_of_pair(path: Path, ending: str) -> Path:
    """The .hdr or .img file of an image that is kept as both; else the path itself."""
    name = _PAIR.sub(lambda found: ending.upper() if found[0].isupper() else ending, path.name)
    return path if name == path.name else path.with_name(name)


def read_header(path: Path) -> ImageHeader:
    """Read and check an image's header alone."""
    path = _part_of_pair(path, ".hdr")
    refuse_other_kind(path, "a NIfTI or MGZ volume", ("nifti", "mgh", "gzip", "bzip2"))
    with _unpacked(path) as stream:
        return parse_header(stream.read(HEADER_BYTES))


def image_notes(path: Path) -> tuple[str, ...]:
    """Return the warnings about an image's header. Each names the file."""
    return _located_notes(path, read_header(path))


def _located_notes(path: Path, header: ImageHeader) -> tuple[str, ...]:
    return tuple(f"{path}: {note}" for note in header.notes)


def open_image(path: Path) -> Any:
    """Return an image as nibabel's NIfTI, whose values are not yet read."""
    import nibabel  # slow to import

    header = read_header(path)
    is_wide = isinstance(header.fields, nibabel.Nifti2Header)
    kind = nibabel.Nifti2Image if is_wide else nibabel.Nifti1Image
    values: Any = _Unread(path, header.shape, header.dtype)
    fields = kind.header_class(endianness=header.fields.endianness)
    for name in set(fields.keys()) - _LAYOUT_FIELDS:
        fields[name] = header.fields[name]
    fields.set_data_dtype(header.dtype)
    return kind(values, fields.get_best_affine(), fields)


def _stored_values(
    path: Path, header: ImageHeader, max_bytes: int = MAX_IMAGE_BYTES
) -> NDArray[Any]:
    """The values as the file holds them, without trailing axes of length one."""
    count = math.prod(header.shape)
    size = count * header.dtype.itemsize
    if count > MAX_VALUES or (8 * count if header.scaling else size) > max_bytes:
        raise InputError(
            f"{path}: {header.shape} is over the limit of {MAX_VALUES:,} values or "
            f"{max_bytes >> 30} GiB. Crop it."
        )
    path = _part_of_pair(path, ".img")
    on_disk = file_size(path)
    cut_off = InputError(
        f"this is not a whole NIfTI or MGZ file: its header announces {size:,} bytes of values, "
        "and fewer follow. Copy it again."
    )
    with _unpacked(path) as stream:
        if not isinstance(stream, bz2.BZ2File) and size > _MOST_DEFLATION * on_disk:
            raise cut_off
        stream.seek(header.offset)
        data = np.empty(size, np.uint8)
        for start in range(0, size, _PIECE):
            piece = data[start : start + _PIECE]
            if stream.readinto(piece.data) < len(piece):
                raise cut_off
        _verify_checksum(stream)
    values = data.view(header.dtype)
    if not header.dtype.isnative:
        values = values.byteswap(inplace=True).view(header.dtype.newbyteorder())
    shape = (*header.shape[:3], *(side for side in header.shape[3:] if side > 1))
    return values.reshape(shape, order="F")


def _verify_checksum(stream: io.BufferedIOBase) -> None:
    """Read on to the end of a gzip stream, where it is checked. Stray bytes after it do no harm."""
    try:
        stream.read(_PIECE)
    except gzip.BadGzipFile as error:
        if "Not a gzipped file" not in str(error):
            raise


def _scaled(values: NDArray[Any], header: ImageHeader) -> NDArray[Any]:
    if not header.scaling:
        return values
    slope, intercept = header.scaling
    with np.errstate(all="ignore"):
        scaled = np.multiply(values, slope, dtype=np.float64)
        scaled += intercept
    return scaled


def read_image(path: Path, max_bytes: int = MAX_IMAGE_BYTES) -> Image:
    """Read an image with at least three axes, and without further ones of length one."""
    header = read_header(path)
    values = _scaled(_stored_values(path, header, max_bytes), header)
    return Image(values, header.affine, _located_notes(path, header))


def read_volume(path: Path) -> tuple[NDArray[Any], Floats]:
    """Return an image's values, as `read_image` does, and its map from voxels to metres."""
    image = read_image(path)
    return image.values, image.affine


def read_grid(path: Path) -> tuple[tuple[int, ...], Floats]:
    """Return the shape and the affine of an image whose axes are at right angles."""
    shape, affine = read_any_grid(path)
    refuse_shear(path, affine)
    return shape, affine


def read_any_grid(path: Path) -> tuple[tuple[int, ...], Floats]:
    """Return the three sides and the affine of an image, from its header alone."""
    header = read_header(path)
    if math.prod(header.shape[:3]) > MAX_VALUES:
        raise InputError(
            f"{path}: {header.shape} is over the limit of {MAX_VALUES:,} values. Crop it."
        )
    return header.shape[:3], header.affine


def is_sheared(affine: Floats) -> bool:
    """Tell whether the axes of a grid are not at right angles."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0).clip(1e-30)
    return not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3)


def refuse_shear(path: Path, affine: Floats) -> None:
    """Refuse a grid whose axes are not at right angles."""
    if is_sheared(affine):
        raise InputError(f"{path}: its voxels are sheared or flat. Resample it at right angles.")


def read_label_image(path: Path) -> Image:
    """Read one volume of labels or weights, in which NaN stands for 0.

    Labels that a scale factor or rounding has moved off whole numbers are put back on them. A large
    image is cropped to the voxels that are not zero.
    """
    header = read_header(path)
    if math.prod(header.shape[3:]) > 1:
        raise InputError(f"{path}: its shape is {header.shape}. Give one 3D volume.")
    image = Volume(_scaled(_stored_values(path, header), header), header.affine)
    if image.values.dtype.kind == "f":
        image.values[np.isnan(image.values)] = 0
    if image.values.size > _LARGE_MASK:
        image = _cropped(path, image)
    values = image.values
    if values.dtype.kind == "f":
        if np.isinf(values).any():
            raise InputError(f"{path}: some of its values are infinite. Put 0 or NaN there.")
        is_quantised = header.scaling and header.dtype.kind in "iu"
        if _are_labels(np.unique(values), header.scaling if is_quantised else None):
            np.rint(values, out=values)
    return Image(values, image.affine, _located_notes(path, header))


def _cropped(path: Path, image: Volume) -> Volume:
    spans = [np.flatnonzero(image.values.any(axis=rest)) for rest in ((1, 2), (0, 2), (0, 1))]
    if not len(spans[0]):
        return Volume(image.values[:1, :1, :1].copy(), image.affine)
    sides = tuple(int(span[-1] - span[0]) + 1 for span in spans)
    if math.prod(sides) > MAX_LABELLED_VOXELS:
        size = np.round(image.voxel.min() / MM, 2)
        raise InputError(
            f"{path}: its labelled part, {sides}, is over the limit of {MAX_LABELLED_VOXELS:,} "
            f"voxels. Resample it with voxels larger than {size} mm."
        )
    return image.cropped(0)


def _are_labels(distinct: Floats, scaling: tuple[float, float] | None) -> bool:
    """Whether these values were whole numbers before they were stored, as integers if scaled."""
    whole = np.rint(distinct)
    furthest = np.abs(distinct - whole).max()
    if not whole.any():
        return False
    if furthest < _ROUNDING:
        return True
    if len(np.unique(whole)) < len(distinct):
        return False
    if scaling and abs(scaling[0]) < 1 and furthest <= abs(scaling[0]) / 2 + _ROUNDING:
        return True
    return bool(furthest < _RESAVED and whole.max() > 1)


def read_mask(path: Path, labels: Sequence[int] = ()) -> MaskImage:
    """Read the voxels of an atlas that have one of the labels. Without, the values are weights."""
    image = read_label_image(path)
    values = image.values
    present = np.unique(values[values != 0])
    listed = ", ".join(f"{value:g}" for value in present[:12])
    if len(present) > 12:
        listed += ", ..."
    if missing := [label for label in labels if label not in present]:
        raise InputError(f"{path}: no voxel has the label {missing[0]}. Choose from: {listed}.")
    if labels:
        return MaskImage(np.isin(values, labels).astype(np.float32), image.affine, image.notes)
    if not len(present) or present[0] < 0 or present[-1] > np.finfo(np.float32).max:
        raise InputError(f"{path}: weights must be positive or zero, and not all zero. Fix them.")
    if len(present) > 1 and (present == np.rint(present)).all():
        raise InputError(
            f"{path}: its values ({listed}) may be labels or weights. Name the labels that you "
            "want, or scale the weights to lie between 0 and 1."
        )
    return MaskImage(values.astype(np.float32), image.affine, image.notes)
