import bz2
import errno
import gzip
import io
import lzma
import tarfile
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
from mutation import check_mutations

from hpcfield.errors import InputError
from hpcfield.formats.files import file_kind, read_json, read_text, read_toml, refuse_other_kind
from hpcfield.formats.memory import memory_file
from hpcfield.formats.surface_mesh import read_surface
from hpcfield.formats.vertex_maps.reading import read_vertex_maps
from hpcfield.formats.workbook import read_sheets

VOXELS = np.ones((2, 2, 2), np.float32)


def cifti():
    models = nibabel.cifti2.BrainModelAxis.from_mask(np.ones(4), "CortexLeft")
    image = nibabel.Cifti2Image(np.ones((1, 4)), (nibabel.cifti2.ScalarAxis(["a"]), models))
    return image.to_bytes()


def zipped():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("a.csv", "x")
    return stream.getvalue()


def vertex_values():
    stream = io.BytesIO()
    nibabel.freesurfer.write_morph_data(stream, np.ones(5))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "LFS.*git lfs pull"),
        (b"/annex/objects/MD5E-s1--0.nii.gz\n", "git-annex.*datalad get"),
        (b"\n<!DOCTYPE html><html>", "web page"),
        (b"##INVESALIUS3_MARKER_FILE_0\nx\ty\tz\n", "InVesalius"),
        (cifti(), "CIFTI.*cifti-separate"),
        (nibabel.Nifti2Image(VOXELS, np.eye(4)).to_bytes(), "a NIfTI image"),
        (gzip.compress(nibabel.Nifti1Image(VOXELS, np.eye(4)).to_bytes()), "a NIfTI image"),
        (gzip.compress(nibabel.MGHImage(VOXELS, np.eye(4)).to_bytes()), "MGZ"),
        (nibabel.GiftiImage().to_bytes(), "GIFTI"),
        (vertex_values(), "values by vertex"),
        (zipped(), "ZIP archive.*Unpack"),
        (gzip.compress(tarfile.TarInfo("a").tobuf()), "tar archive"),
        (gzip.compress(b"x_mm,y_mm,z_mm"), "gunzip"),
        (lzma.compress(b"$MeshFormat"), "unxz"),
        (bz2.compress(b"$MeshFormat"), "bunzip2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_another_kind_is_named(content, message):
    with pytest.raises(InputError, match=message):
        read_text(memory_file("table", ".csv", content))


def test_a_reader_names_the_kinds_that_it_takes():
    image = memory_file("mask", ".nii", nibabel.Nifti1Image(VOXELS, np.eye(4)).to_bytes())
    refuse_other_kind(image, "an image", ["nifti"])
    with pytest.raises(InputError, match=r"NIfTI image\. What is read here is a mesh"):
        refuse_other_kind(image, "a mesh", ["gmsh"])


def test_real_files_are_taken_for_what_they_are(shared):
    kinds = {".gz": "nifti", ".nii": "cifti", ".gii": "gifti", ".msh": "gmsh", ".xz": "xz"}
    for path in (shared / "data").rglob("*.*"):
        kind = file_kind(path)
        assert (kind and kind.key) == kinds.get(path.suffix), path


def test_a_link_without_its_file_is_named(tmp_path):
    (tmp_path / "a.csv").symlink_to("../.git/annex/objects/a")
    with pytest.raises(InputError, match="datalad get"):
        read_text(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 2000 + "]" * 2000, "nested beyond"),
        ("a = " + "[" * 40 + "]" * 40, "nested beyond"),
        ("a" + ".b" * 100_000 + " = 1", "nested beyond"),
        ("a = " + "9" * 5000, "100 digits"),
        ("a = [0x" + "f" * 5000 + "]", "100 digits"),
        ("#" * 2**21, "limit of 1 MiB"),
        ("a = “b”", "line 1.*straight quotes"),
    ],
    ids=lambda value: value[:16],
)
def test_toml_beyond_the_limits_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_toml(memory_file("study", ".toml", text.encode()))


@pytest.mark.parametrize(("unit", "message"), [("9", "100 digits"), ("[", "nested beyond")])
def test_json_beyond_the_limits_is_refused(unit, message):
    with pytest.raises(InputError, match=message):
        read_json(memory_file("poses", ".mrk", unit.encode() * 500_000))


def test_damaged_toml():
    sample = b'out = "a"\n[coil]\nfile = { a.b = 1 }\n[[targets]]\ncentre_mm = [[-35, 1.5], [2]]\n'
    assert check_mutations(sample, "study.toml", read_toml)


class FailingDisk(io.BytesIO):
    """A file whose first bytes can be read, but not the whole."""

    def read(self, size=-1):
        if size is None or size < 0:
            raise OSError(errno.EIO, "Input/output error")
        return super().read(size)


@pytest.mark.parametrize(
    ("name", "reader"),
    [("a.stl", read_surface), ("lh.a.annot", read_vertex_maps), ("a.xlsx", read_sheets)],
)
def test_a_failing_disk_is_not_blamed_on_the_file(name, reader, tmp_path, monkeypatch):
    content = bytes(80) + (1).to_bytes(4, "little") + bytes(50)
    (tmp_path / name).write_bytes(content)

    def unreadable_archive(stream):
        stream.read()

    monkeypatch.setattr(Path, "open", lambda *_: FailingDisk(content))
    monkeypatch.setattr(zipfile, "ZipFile", unreadable_archive)
    with pytest.raises(OSError, match="Input/output error"):
        reader(tmp_path / name)
