"""NIfTI and MGZ files as programs really write them, and tables of tissues."""

import gzip
import struct
import time

import nibabel
import numpy as np
import pytest
from volumes import ball_labels, save

from hpcfield.arrays import MM
from hpcfield.errors import InputError
from hpcfield.formats.images import read_labels
from hpcfield.formats.memory import image_file
from hpcfield.formats.nifti import open_image, read_mask, read_volume
from hpcfield.formats.tissue_table import read_tissue_table

LAYERS, AFFINE = ball_labels(np.array([40, 50, 60, 70, 80]), np.diag([-6.0, 6, 7]))
LABELS = np.array([0, 1, 2, 3, 7, 5], np.uint8)[LAYERS]


def with_header(path, values=LABELS, kind=nibabel.Nifti1Image, **fields):
    """Save an image whose header holds these fields, whatever nibabel would make of them."""
    image = kind(values, AFFINE)
    data = image.to_bytes()
    size = image.header.sizeof_hdr
    header = type(image.header)(data[:size], check=False)
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(gzip.compress(header.binaryblock + data[size:]))
    return path


def check_labels(path):
    """The file must give the labels, the atlas and the place of a plain one."""
    plain = save(path.parent / "plain.nii", LABELS, AFFINE)
    found = read_labels(path, {})
    np.testing.assert_array_equal(found.values, read_labels(plain, {}).values)
    np.testing.assert_allclose(found.affine, read_labels(plain, {}).affine, atol=1e-6)
    np.testing.assert_array_equal(read_mask(path, [1, 7]).values, np.isin(LABELS, [1, 7]))
    with pytest.raises(InputError, match="may be labels or weights"):
        read_mask(path)
    return found.notes


@pytest.mark.parametrize("stored", ["u1", "i1", "i2", "u2", "i4"])
def test_labels_saved_through_a_scale_factor(tmp_path, stored):
    image = nibabel.Nifti1Image(LABELS.astype(float), AFFINE, dtype=stored)
    nibabel.save(image, tmp_path / "scaled.nii.gz")
    loaded = nibabel.load(tmp_path / "scaled.nii.gz")
    assert loaded.dataobj.slope != 1
    assert check_labels(tmp_path / "scaled.nii.gz") == ()
    check_labels(save(tmp_path / "again.nii", loaded.get_fdata().astype("f4"), AFFINE))


@pytest.mark.parametrize("slope", [1 / 255, 0.5, 0.1])
def test_scaled_weights_stay_weights(tmp_path, slope):
    path = with_header(tmp_path / "w.nii.gz", scl_slope=slope, scl_inter=0)
    np.testing.assert_allclose(read_mask(path).values, slope * LABELS, rtol=1e-6)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(
    "fields",
    [
        {"vox_offset": 0},
        {"vox_offset": 348},
        {"xyzt_units": 255},
        {"xyzt_units": 2 + 56},
        {"scl_slope": 0, "scl_inter": np.nan},
        {"sform_code": 0, "qform_code": 1, "quatern_c": 1.00001},
        {"qform_code": 77},
    ],
    ids=str,
)
def test_odd_but_clear_headers_are_read(tmp_path, kind, fields):
    path = with_header(tmp_path / "a.nii.gz", kind=kind, **fields)
    assert check_labels(path) == ()
    np.testing.assert_allclose(open_image(path).affine, AFFINE, atol=1e-3)
    np.testing.assert_array_equal(open_image(path).get_fdata(), LABELS)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"scl_slope": 1, "scl_inter": np.nan}, "scl_inter is nan"),
        ({"vox_offset": np.nan}, "vox_offset"),
        ({"datatype": 128}, "type RGB"),
        ({"datatype": 32}, "type complex64"),
        ({"datatype": 3}, "data type, 3, is unknown"),
        ({"dim": [3, -5, 2, 2, 1, 1, 1, 1]}, "dimensions"),
        ({"dim": [3, 812, 812, 812, 1, 1, 1, 1], "datatype": 64}, "over the limit"),
        ({"dim": [3, 800, 800, 800, 1, 1, 1, 1]}, "fewer follow"),
        ({"srow_x": [0, 0, 0, 0]}, "sform is no place"),
        ({"srow_x": [np.nan, 0, 0, 0]}, "sform is no place"),
        ({"sform_code": 0, "qform_code": 1, "quatern_b": 3}, "qform is no place"),
        ({"sform_code": 0}, "neither sform nor qform"),
        ({"qform_code": 2, "srow_x": [6, 0, 0, -80]}, "left and right are ambiguous"),
    ],
)
def test_impossible_headers_are_refused_quickly(tmp_path, fields, message):
    path = with_header(tmp_path / "a.nii.gz", **fields)
    start = time.process_time()
    with pytest.raises(InputError, match=rf"a\.nii\.gz: .*{message}"):
        read_labels(path, {})
    assert time.process_time() - start < 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"qoffset_x": AFFINE[0, 3] + 3}, "3.0 mm apart"), ({"quatern_b": np.nan}, "damaged")],
)
def test_of_two_forms_that_differ_the_sform_is_used(tmp_path, fields, message):
    path = with_header(tmp_path / "a.nii.gz", qform_code=1, **fields)
    (note,) = check_labels(path)
    assert note.startswith(str(path))
    assert message in note
    assert read_mask(path, [1]).notes == (note,)


def test_nan_is_air(tmp_path):
    values = np.where(LABELS == 0, np.nan, LABELS).astype("f4")
    values[0] = 0
    check_labels(save(tmp_path / "a.nii.gz", values, AFFINE))


@pytest.mark.parametrize("name", ["a.mgz", "a.mgh", "a.img", "a.hdr.gz", "a.nii.bz2"])
@pytest.mark.parametrize("stored", ["u1", "i4", "f4"])
def test_other_containers(tmp_path, name, stored):
    nibabel.save(nibabel.Nifti1Image(LABELS.astype(stored), AFFINE), tmp_path / name)
    assert check_labels(tmp_path / name) == ()


def test_big_endian_images_and_those_in_memory(tmp_path):
    header = nibabel.Nifti1Header(endianness=">")
    image = nibabel.Nifti1Image(LABELS, AFFINE, header, dtype="i2")
    nibabel.save(image, tmp_path / "a.nii")
    check_labels(tmp_path / "a.nii")
    values, affine = read_volume(image_file(image, "labels"))
    np.testing.assert_array_equal(values, LABELS)
    np.testing.assert_allclose(affine[:3], MM * AFFINE[:3])


def test_a_wrong_checksum_is_noticed(tmp_path):
    path = with_header(tmp_path / "a.nii.gz")
    data = path.read_bytes()
    path.write_bytes(data[:-8] + struct.pack("<I", 1) + data[-4:])
    with pytest.raises(InputError, match="cannot be unpacked"):
        read_volume(path)


def test_files_of_another_kind_are_named(tmp_path):
    axes = (
        nibabel.cifti2.ScalarAxis(["a"]),
        nibabel.cifti2.BrainModelAxis.from_mask([1, 1], "CortexLeft"),
    )
    cifti = nibabel.Cifti2Image(np.ones((1, 2), "f4"), axes)
    nibabel.save(cifti, tmp_path / "a.dscalar.nii")
    (tmp_path / "b.nii.gz").write_text("version https://git-lfs.github.com/spec/v1\n")
    nibabel.freesurfer.write_morph_data(tmp_path / "lh.roi", np.ones(9))
    for name, kind in (("a.dscalar.nii", "CIFTI"), ("b.nii.gz", "LFS"), ("lh.roi", "FreeSurfer")):
        with pytest.raises(InputError, match=f"{kind}.*What is read here is a NIfTI or MGZ"):
            read_mask(tmp_path / name)


def test_the_real_images_raise_no_alarm(shared):
    for path in sorted(shared.glob("data/cohort/*.nii.gz"))[::4]:
        values, affine = read_volume(path)
        np.testing.assert_array_equal(values, nibabel.load(path).dataobj)
        np.testing.assert_allclose(affine[:3], MM * nibabel.load(path).affine[:3])
        assert read_labels(path, {}).notes == ()


@pytest.mark.parametrize(
    "text",
    [
        "label,tissue\n0,air\n1,White-Matter\n2,Gray-Matter\n6,Eye_balls\n7,skull\n",
        "index\tname\tabbreviation\n0\tBackground\tBG\n1\tWhite Matter\tWM\n2\tGray Matter\tGM\n"
        "6\tEyes\tE\n7\tBone\tB\n",
        "#No.\tLabel Name:\tR G B A\n0 Unknown 0 0 0 0\n1\t White-Matter\t\t 230 230 230 255 \n\n"
        "2 Gray Matter 9 9 9 255\n6  Eye_balls 1 2 3 0 # both\n7 Bone 1 2 3 255\n",
    ],
    ids=["table", "bids", "look-up"],
)
def test_tissues_by_the_names_of_other_programs(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    assert read_tissue_table(tmp_path / "t.txt") == {0: 0, 1: 1, 2: 2, 6: 6, 7: 4}
    (tmp_path / "t.txt").write_text(text.replace("White", "Lesion"))
    with pytest.raises(InputError, match=r"line 3: 'Lesion.Matter' is neither"):
        read_tissue_table(tmp_path / "t.txt")
