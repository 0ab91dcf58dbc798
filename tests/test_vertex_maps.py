"""Per-vertex files, and their way through the spheres to a head's cortex."""

import gzip
import re

import nibabel
import numpy as np
import pytest
from mutation import check_mutations
from vertex_files import save_annot, save_cifti, save_gifti, save_label, save_morph
from volumes import save_surface

from hpcfield.anatomy import spheres
from hpcfield.anatomy.average_head import SmoothWarp
from hpcfield.anatomy.cortex import LEFT, RIGHT, Cortex
from hpcfield.arrays import MM
from hpcfield.errors import InputError
from hpcfield.formats import standard_brain
from hpcfield.formats.memory import memory_file
from hpcfield.formats.standard_brain import FSAVERAGE_VERTICES, fsaverage, fsaverage_cortex
from hpcfield.formats.vertex_maps import connectome
from hpcfield.formats.vertex_maps.patches import read_surface_file
from hpcfield.formats.vertex_maps.reading import is_vertex_file, read_vertex_maps

NAMES = ("unknown", "front", "back")
LABELS = np.arange(40) % 3
WRITERS = {
    "rh.a.annot": lambda path: save_annot(path, LABELS, NAMES),
    "rh.a.label": lambda path: save_label(path, np.flatnonzero(LABELS == 1)),
    "rh.thickness": lambda path: save_morph(path, LABELS),
    "a.label.gii": lambda path: save_gifti(path, LABELS, side=RIGHT, names=NAMES),
    "a.R.func.gii": lambda path: save_gifti(path, LABELS),
    "a.dlabel.nii": lambda path: save_cifti(path, [np.nan, 2], LABELS, NAMES),
    "a.dscalar.nii": lambda path: save_cifti(path, [np.nan, 2], LABELS),
    "a_hemi-R.csv": lambda path: np.savetxt(path, LABELS),
}


def halves(directions):
    return np.where(directions[:, 1] > 0, 1, 2)


def random_sphere(count, seed=0):
    return spheres.sphere_through(np.random.default_rng(seed).standard_normal((count, 3)))


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_its_values_names_and_side(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    for file in (path, memory_file("mask", f".{name}", path.read_bytes())):
        assert is_vertex_file(file)
        found = read_vertex_maps(file)[-1]
        assert found.side == RIGHT
        assert np.flatnonzero(found.values == 1).tolist() == list(range(1, 40, 3))
        named = name.endswith(("annot", "label.gii", "label.nii"))
        assert found.names == (dict(enumerate(NAMES)) if named else {})


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_are_read_or_refused(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert check_mutations((tmp_path / name).read_bytes(), name, read_vertex_maps) > 0


def test_cifti_is_scattered_through_its_list_of_vertices(tmp_path):
    left, _ = read_vertex_maps(save_cifti(tmp_path / "a.dscalar.nii", [np.nan, 2, np.nan], LABELS))
    assert left.side == LEFT
    np.testing.assert_array_equal(left.values, [np.nan, 2, np.nan])


def test_packed_gifti_is_read(tmp_path):
    plain = save_gifti(tmp_path / "lh.a.gii", LABELS)
    (tmp_path / "lh.a.gii.gz").write_bytes(gzip.compress(plain.read_bytes()))
    np.testing.assert_array_equal(read_vertex_maps(tmp_path / "lh.a.gii.gz")[0].values, LABELS)


def test_ambiguous_files_are_refused(tmp_path):
    five = np.ones(FSAVERAGE_VERTICES)
    left = save_morph(tmp_path / "lh.a", five)
    atlas = save_annot(tmp_path / "lh.b.annot", np.arange(len(five)) % 3, NAMES)
    cases = [
        ([save_gifti(tmp_path / "lh.c.gii", five, side=RIGHT)], "fsaverage", (), "its name says"),
        ([save_gifti(tmp_path / "lh.d.gii", five, five)], "fsaverage", (), "holds 2 maps"),
        ([save_morph(tmp_path / "nameless", five)], "fsaverage", (), "tells the hemisphere"),
        ([left, atlas], "fsaverage", (), "left hemisphere stands twice"),
        ([save_morph(tmp_path / "lh.e", np.ones(32492))], "fsaverage", (), "space to fs_lr"),
        ([left], "fs_lr", (), "needs the sphere"),
        ([save_morph(tmp_path / "lh.f", -five)], "fsaverage", (), "positive"),
        ([save_label(tmp_path / "lh.g.label", [20000])], "fsaverage", (), "finer than"),
        ([save_label(tmp_path / "lh.h.label", [-1])], "fsaverage", (), "line 3"),
        ([save_morph(tmp_path / "lh.i", five[:99])], "subject", (), "this head has 10,242"),
        ([atlas], "fsaverage", (), "Name the labels"),
        ([atlas], "fsaverage", ["frnt"], "Did you mean 'front'"),
        ([atlas], "fsaverage", ["rh.front"], "file of that hemisphere"),
    ]
    for paths, space, labels, message in cases:
        with pytest.raises(InputError, match=message) as refusal:
            read_surface_file(paths, space).patch(fsaverage_cortex(), labels)
        assert paths[0].name in str(refusal.value)
    with pytest.raises(InputError, match="not aligned with fsaverage"):
        read_surface_file([left], "fs_lr", [tmp_path / "S1200.L.sphere.32k_fs_LR.surf.gii"])


@pytest.mark.parametrize("count", [642, 2562, 10242, 40962, 163842])
def test_fsaverage_of_any_resolution_reaches_a_shuffled_head(tmp_path, count):
    cortex = fsaverage_cortex(3)
    paths = []
    for name, sphere in zip(("lh", "rh"), fsaverage("sphere"), strict=True):
        labels = np.resize(halves(sphere.vertices), count)
        paths.append(save_annot(tmp_path / f"{name}.a.annot", labels, NAMES))
    atlas = read_surface_file(paths[::-1], "fsaverage")
    clear = np.abs(cortex.on_sphere[:, 1]) > (0.1 if count < FSAVERAGE_VERTICES else 1e-6)
    front = cortex.on_sphere[:, 1] > 0
    for labels, wanted in (
        (["front"], front),
        (["lh.FRONT"], front & (cortex.sides == LEFT)),
        ([2, "rh.1"], ~front | (cortex.sides == RIGHT)),
    ):
        np.testing.assert_array_equal(atlas.patch(cortex, labels).values[clear], wanted[clear])


def test_a_label_between_the_vertices_of_fsaverage5_is_refused(tmp_path):
    labels = np.full(40962, 2)
    labels[20000:20005] = 1
    atlas = read_surface_file([save_annot(tmp_path / "lh.a.annot", labels, NAMES)], "fsaverage")
    with pytest.raises(InputError, match=r"'front' is finer than .* as `sphere`"):
        atlas.chosen(["back", "front"])


@pytest.mark.parametrize(
    ("has_fine_spheres", "vertices", "remedy"),
    [
        (True, [*range(5), *range(20000, 20070)], "only 5 .* as `sphere`"),
        (False, [*range(5), *range(20000, 20070)], "only 5 .* take a larger region"),
        (True, [*range(30), *range(20000, 20400)], None),
        (False, range(5), None),
    ],
)
def test_a_small_region_of_a_finer_mesh_is_flagged(tmp_path, has_fine_spheres, vertices, remedy):
    cortex = fsaverage_cortex(3)
    if has_fine_spheres:
        fine = [random_sphere(15000, seed) for seed in (0, 1)]
        cortex = Cortex.of_hemispheres(fine, fine)
    file = read_surface_file([save_label(tmp_path / "lh.a.label", vertices)], "fsaverage")
    notes = file.coarseness(file.patch(cortex))
    assert [bool(re.search(remedy, note)) for note in notes] == ([True] if remedy else [])


def test_a_named_sphere_carries_values_at_second_order(tmp_path):
    cortex = fsaverage_cortex(1)
    left = cortex.sides == LEFT
    errors = []
    for count in (500, 8000):
        sphere = random_sphere(count)
        save_surface(tmp_path / "x.L.surf.gii", 100 * sphere.vertices, sphere.faces)
        values = save_gifti(tmp_path / "a.gii", 2 + np.sin(3 * sphere.vertices[:, 0]), side=LEFT)
        found = read_surface_file([values], "fs_lr", [tmp_path / "x.L.surf.gii"]).on(cortex)
        assert not found[~left].any()
        errors.append(np.abs(found - 2 - np.sin(3 * cortex.on_sphere[:, 0]))[left].mean())
    assert errors[1] < min(errors[0] / 10, 2e-3)


def test_values_return_to_the_template_from_a_shuffled_head():
    cortex = fsaverage_cortex(2)
    found = spheres.to_template(cortex, cortex.on_sphere[:, 2], fsaverage("sphere"))
    np.testing.assert_allclose(found, fsaverage_cortex().on_sphere[:, 2], atol=1e-6)


def test_a_much_finer_cortex_is_averaged_by_area():
    fine = random_sphere(20_000)
    cortex = Cortex.of_hemispheres([fine, fine], [fine, fine])
    small = cortex.areas < np.median(cortex.areas)
    found = spheres.to_template(cortex, 1.0 * small, (random_sphere(30),) * 2)
    share = cortex.areas[small].sum() / cortex.areas.sum()
    assert share < 0.4
    assert found.mean() == pytest.approx(share, abs=0.02)
    assert found.std() < 0.05


def test_a_point_of_fsaverage_is_found_on_a_shuffled_head():
    template = fsaverage_cortex()
    found = spheres.point_in_cortex(fsaverage_cortex(4), RIGHT, template.on_sphere[15_000])
    wanted = SmoothWarp.seeded(4)(template.vertices[15_000][None])[0]
    np.testing.assert_allclose(found, wanted, atol=1e-6 * MM)


@pytest.mark.parametrize("atlas", ["aparc", "schaefer_400", "glasser_360"])
def test_real_atlases_land_on_their_parcels(shared, atlas):
    paths = [shared / f"data/atlases/fsa5_{side}_{atlas}.annot" for side in ("lh", "rh")]
    wanted = np.concatenate([nibabel.freesurfer.read_annot(path)[0] for path in paths])
    cortex = fsaverage_cortex(5)
    origins = fsaverage_cortex().tree.query(SmoothWarp.seeded(5).inverse(cortex.vertices))[1]
    right = read_surface_file(paths, "fsaverage").on(cortex) == wanted[origins]
    assert np.average(right, weights=cortex.areas) > 0.99


def test_schaefer_on_fs_lr_agrees_with_fsaverage(shared):
    cortex = fsaverage_cortex()
    deformed = sorted(shared.glob("data/fs_lr/fs_LR-deformed*"))
    atlas = read_surface_file([shared / "data/atlases/schaefer_400_conte69.csv"], "fs_lr", deformed)
    own = read_surface_file(sorted(shared.glob("data/atlases/*schaefer_400.annot")), "fsaverage")
    wanted = own.on(cortex)
    wanted[(cortex.sides == RIGHT) & (wanted > 0)] += 200
    assert np.mean(atlas.on(cortex) == wanted) >= 0.85


def test_both_real_cifti_files_are_read(shared):
    masks = [
        nibabel.load(path).agg_data() for path in sorted(shared.glob("data/fs_lr/?.atlasroi*"))
    ]
    paths = sorted(shared.glob("data/fs_lr/*.dscalar.nii"))
    assert len(paths) == 2
    for path in paths:
        for found, mask in zip(read_vertex_maps(path), masks, strict=True):
            np.testing.assert_array_equal(np.isfinite(found.values), mask > 0)
    cortex = fsaverage_cortex()
    deformed = sorted(shared.glob("data/fs_lr/fs_LR-deformed*"))
    myelin = read_surface_file(paths[1:], "fs_lr", deformed).on(cortex)
    aparc = read_surface_file(sorted(shared.glob("data/atlases/*aparc.annot")), "fsaverage")
    motor, frontal = (
        myelin[aparc.patch(cortex, [name]).values > 0].mean()
        for name in ("precentral", "rostralmiddlefrontal")
    )
    assert motor > 1.1 * frontal


@pytest.mark.parametrize("kind", ["sphere", "white_matter", "pial", "inflated"])
def test_fsaverage_is_nilearns_wherever_its_files_lie(kind, monkeypatch):
    from_files = fsaverage(kind)
    monkeypatch.setitem(standard_brain._FILE_STEMS, kind, "moved")
    for found, wanted in zip(from_files, fsaverage.__wrapped__(kind), strict=True):
        np.testing.assert_array_equal(found.vertices, wanted.vertices)
        np.testing.assert_array_equal(found.faces, wanted.faces)


def test_the_template_is_nilearns_wherever_its_files_lie(tmp_path, monkeypatch):
    from_files = standard_brain.mni_template()
    monkeypatch.setattr(standard_brain, "_nilearn_file", lambda name: tmp_path / name)
    wanted = standard_brain.mni_template.__wrapped__()
    np.testing.assert_array_equal(from_files.values, wanted.values)
    np.testing.assert_array_equal(from_files.affine, wanted.affine)


def test_a_gifti_map_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    path = save_gifti(tmp_path / "lh.func.gii", np.ones(2**19))
    assert len(read_vertex_maps(path)[0].values) == 2**19
    monkeypatch.setattr(connectome, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match=r"lh.func.gii: unpacked, it is over the limit of 1 MiB"):
        read_vertex_maps(path)


def test_a_gifti_map_with_entities_is_refused(tmp_path):
    path = save_gifti(tmp_path / "lh.func.gii", LABELS)
    declaration = b'<!DOCTYPE GIFTI [<!ENTITY a "b">]>'
    path.write_bytes(re.sub(rb"<!DOCTYPE[^>]*>", declaration, path.read_bytes()))
    with pytest.raises(InputError, match="not a whole GIFTI file"):
        read_vertex_maps(path)
