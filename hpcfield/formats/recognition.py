"""Telling from its first bytes what a file is, so that a refusal can name it.

Readers call `files.refuse_other_kind`, which opens the file and words the error.
"""

import re
import zlib
from dataclasses import dataclass

START_BYTES = 4096  # how much of a file is needed to recognise it


@dataclass(frozen=True)
class Kind:
    """A kind of file, and what to do with it where another kind is needed."""

    key: str
    description: str
    remedy: str = ""


def _kind(key: str, pattern: bytes, description: str, remedy: str = "") -> tuple[bytes, Kind]:
    return pattern, Kind(key, description, remedy)


_UNPACK = "Unpack it, and give the file that it holds."
_TO_NIFTI = "Convert it to NIfTI, as with 3D Slicer or ITK-SNAP."
_TO_CSV = "Save it as CSV or .xlsx."
_FREESURFER_VALUES = "Convert it to a volume with `mri_surf2vol`."

EMPTY = Kind("empty", "an empty file", "Copy or export it again.")
_GZIP = Kind("gzip", "a file compressed with gzip", "Unpack it with `gunzip`.")
_COMPRESSED_IMAGES = ("nifti", "cifti", "mgh", "analyze", "tar")

# The first pattern that matches the start of a file decides.
_KINDS = (
    _kind(
        "git-lfs",
        rb"version https://git-lfs",
        "a Git LFS pointer, which stands in for the real file",
        "Fetch the file with `git lfs pull`.",
    ),
    _kind(
        "git-annex",
        rb"(/|(\.\./)*\.git/)annex/objects/",
        "a git-annex pointer, which stands in for the real file",
        "Fetch the file with `datalad get` or `git annex get`.",
    ),
    _kind(
        "web-page",
        rb"\s*<(?i:!doctype html|html)",
        "a web page",
        "If it came from a download, download the raw file instead.",
    ),
    # CIFTI is NIfTI-2 with an intent code from 3000 to 3071, in either byte order.
    _kind(
        "cifti",
        rb".{4}n\+2\0.{496}([\xb8-\xff]\x0b\0\0|\0\0\x0b[\xb8-\xff])",
        "a CIFTI file, which holds values on surfaces and is no volume",
        "Split it into volumes and GIFTI files with `wb_command -cifti-separate`.",
    ),
    _kind("nifti", rb".{4}n[+i]2\0|.{344}n[+i]1\0", "a NIfTI image"),
    _kind(
        "analyze",
        rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}\0\0\0\0",
        "an Analyze image, which does not say which side is left",
        _TO_NIFTI,
    ),
    _kind(
        "mgh",
        rb"\0\0\0\x01(\0\0..){4}\0\0\0[\0\x01\x03\x04\x0a]",
        "a FreeSurfer image (MGH or MGZ)",
        "`mri_convert` converts it to NIfTI.",
    ),
    _kind("dicom", rb".{128}DICM", "a DICOM file", "Convert its series with `dcm2niix`."),
    _kind("nrrd", rb"NRRD000", "an NRRD image", _TO_NIFTI),
    _kind("metaimage", rb"ObjectType *= *Image", "a MetaImage", _TO_NIFTI),
    _kind("minc", rb"CDF[\x01\x02]", "a MINC or NetCDF file", "`mnc2nii` converts MINC to NIfTI."),
    _kind("mrtrix", rb"mrtrix image", "an MRtrix image", "`mrconvert` converts it to NIfTI."),
    _kind("freesurfer-surface", rb"\xff\xff\xfe", "a FreeSurfer surface"),
    _kind(
        "freesurfer-values",
        rb"\xff\xff\xff",
        "a FreeSurfer file of values by vertex, without a surface",
        _FREESURFER_VALUES,
    ),
    _kind(
        "freesurfer-label",
        rb"#!ascii label",
        "a FreeSurfer label",
        "`mri_label2vol` converts it to a volume.",
    ),
    _kind("gifti", rb"\s*<.{0,400}<GIFTI", "a GIFTI file"),
    _kind("gmsh", rb"\s*\$MeshFormat", "a Gmsh mesh"),
    _kind(
        "vtk",
        rb"# vtk DataFile|\s*(<\?xml[^>]{0,80}>\s*)?<VTKFile",
        "a VTK file",
        "`meshio convert` converts meshes to other formats.",
    ),
    _kind(
        "matlab-hdf5",
        rb"MATLAB 7\.3",
        "a MATLAB file of version 7.3",
        "Save it again in MATLAB with the option -v7.",
    ),
    _kind("matlab", rb"MATLAB 5\.0", "a MATLAB file"),
    _kind("hdf5", rb"\x89HDF\r\n", "an HDF5 file", "Export what is needed from it."),
    _kind("numpy", rb"\x93NUMPY", "a NumPy array"),
    _kind(
        "pickle",
        rb"\x80[\x04\x05]\x95",
        "a Python pickle, which could run code and so is never loaded",
        "Export what is needed from it.",
    ),
    _kind(
        "fif",
        rb"\0\0\0\x64\0\0\0\x1f",
        "a FIF file of MNE or Neuromag",
        "Export its positions as a table, in the frame of the MRI.",
    ),
    _kind(
        "invesalius",
        rb"(\xef\xbb\xbf)?#*INVESALIUS3_MARKER_FILE",
        "a marker file of InVesalius, whose coordinates are not those of the T1",
        "Make a table of poses from its world coordinates.",
    ),
    _kind("ods", rb"PK\x03\x04.{26}mimetype.{0,60}opendocument", "an OpenDocument file", _TO_CSV),
    _kind(
        "xlsx",
        rb"PK\x03\x04.{26}(\[Content_Types\]|_rels/|docProps/|xl/)",
        "an Excel workbook or another Office document",
    ),
    _kind("xls", rb"\xd0\xcf\x11\xe0", "an old or encrypted Excel or Office file", _TO_CSV),
    _kind("zip", rb"PK\x03\x04", "a ZIP archive", _UNPACK),
    _kind("tar", rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    _kind("xz", rb"\xfd7zXZ\0", "a file compressed with xz", "Unpack it with `unxz`."),
    _kind("bzip2", rb"BZh[1-9]1AY", "a file compressed with bzip2", "Unpack it with `bunzip2`."),
    _kind("zstd", rb"\x28\xb5\x2f\xfd", "a file compressed with zstd", "Unpack it with `unzstd`."),
    _kind("archive", rb"7z\xbc\xaf|Rar!\x1a", "an archive", _UNPACK),
    _kind("pdf", rb"%PDF-", "a PDF document"),
    _kind("rtf", rb"\{\\rtf", "rich text (RTF)", "Save it as plain text."),
    _kind("picture", rb"\x89PNG\r\n|\xff\xd8\xff", "a picture"),
    _kind(
        "apple-double",
        rb"\0\x05\x16\x07",
        "the metadata that macOS keeps beside a file",
        "Give the file whose name does not start with '._'.",
    ),
)


def recognise(start: bytes) -> Kind | None:
    """Return the kind of file that starts with these bytes, or None for plain text and the rest.

    A gzip stream that holds an image or a tar archive counts as what it holds.
    """
    if not start:
        return EMPTY
    if not start.startswith(b"\x1f\x8b"):
        return _matching_kind(start)
    try:
        unpacked = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(start, START_BYTES)
    except zlib.error:
        return _GZIP
    inner = _matching_kind(unpacked)
    if inner and inner.key in _COMPRESSED_IMAGES:
        return inner
    return _GZIP


def _matching_kind(start: bytes) -> Kind | None:
    for pattern, kind in _KINDS:
        if re.match(pattern, start[:START_BYTES], re.DOTALL):
            return kind
    return None
