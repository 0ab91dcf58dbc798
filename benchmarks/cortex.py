"""Registration, atlases and surface values: python benchmarks/cortex.py [PART ...]

The parts are warped, atlases, real and sphere, which are the default, and shifts.
"""

import sys
import time
from pathlib import Path

import numpy as np
from harness import DATA, need_data
from nibabel.freesurfer import read_annot

from hpcfield.anatomy.average_head import SmoothWarp
from hpcfield.anatomy.cortex import NO_SIDE, RIGHT, Cortex, estimated_cortex
from hpcfield.anatomy.deformable import deform_template, least_jacobian, tissue_overlaps
from hpcfield.anatomy.head import Head, make_head
from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.anatomy.registration import MniMap, fit_template
from hpcfield.anatomy.resampling import grid_round
from hpcfield.anatomy.volumes import Volume, voxel_centres
from hpcfield.arrays import MM, Floats
from hpcfield.formats.images import read_labels
from hpcfield.formats.standard_brain import (
    SHIFT_STEP,
    SHIFTS_FILE,
    fsaverage_cortex,
    fsaverage_in_mni,
    fsaverage_labels,
    mni_template,
)
from hpcfield.formats.vertex_maps.patches import read_surface_file
from hpcfield.formats.vertex_maps.reading import read_vertex_maps
from hpcfield.kernels.threads import limit_threads

ATLASES = ("aparc", "schaefer_400", "glasser_360")
SEEDS = (1, 2, 3)


def registered(head: Head) -> tuple[MniMap, MniMap]:
    """Return the affine fit and the deformable registration."""
    affine = fit_template(head, mni_template())
    return affine, deform_template(head, mni_template(2), affine)


def meshed(labels: Volume) -> Head:
    """Mesh labels as the built-in heads are."""
    return make_head(mesh_labels(labels, 2 * MM))


def warped_template(warp: SmoothWarp) -> Volume:
    """Return the template's own tissues under a warp, in which every MNI point is known."""
    template = mni_template(1)
    shape, affine = grid_round(warp(np.array([[-90, -125, -85], [90, 95, 100]]) * MM), 1.5 * MM)
    brain, white = template.at(warp.inverse(voxel_centres(shape, affine))).T
    tags = np.select([white > 0.5, brain > 0.5, brain > 0.01], [1, 2, 3], 0)
    return Volume(tags.reshape(shape), affine)


def errors(maps: tuple[MniMap, MniMap], points: Floats, wanted: Floats) -> str:
    """Describe how far from their places the two maps carry points."""
    affine, deformable = (np.linalg.norm(m(points) - wanted, axis=1).mean() / MM for m in maps)
    return f"{deformable:.2f} mm against {affine:.2f} mm affine"


def atlas_files(name: str) -> list[Path]:
    """Return the two files of an atlas on fsaverage5."""
    return [DATA / f"data/atlases/fsa5_{side}_{name}.annot" for side in ("lh", "rh")]


def right_parcels(cortex: Cortex, warp: SmoothWarp) -> str:
    """Describe the share of the cortex's area that each atlas labels rightly."""
    template = fsaverage_cortex()
    distances, origins = template.tree.query(warp.inverse(cortex.vertices))
    shares = []
    for name in ATLASES:
        wanted = np.concatenate([read_annot(path)[0] for path in atlas_files(name)])[origins]
        found = read_surface_file(atlas_files(name), "fsaverage").on(cortex)
        counted = (wanted > 0) & (distances < 3 * MM)  # not the medial wall, nor the cerebellum
        right = (found == wanted) & (cortex.sides == template.sides[origins])
        shares.append(f"{name} {np.average(right[counted], weights=cortex.areas[counted]):.1%}")
    return ", ".join(shares)


def shifts() -> None:
    """Register the template to fsaverage, and write where fsaverage's vertices lie in it."""
    vertices = fsaverage_cortex().vertices
    _, deformable = registered(meshed(fsaverage_labels()))
    moves = deformable.origins(vertices) - vertices
    np.save(SHIFTS_FILE, np.rint(moves / SHIFT_STEP).clip(-127, 127).astype(np.int8))
    lengths = np.linalg.norm(moves, axis=1) / MM
    print(f"the vertices move by {lengths.mean():.1f} mm on average, and up to {lengths.max():.1f}")


def warped() -> None:
    """Carry known points and the atlases by the deformable registration alone."""
    vertices = fsaverage_cortex().vertices
    for seed in SEEDS:
        warp = SmoothWarp.seeded(seed)
        points = fsaverage_in_mni()
        maps = registered(meshed(warped_template(warp)))
        print(f"warped template {seed}: MNI points {errors(maps, points, warp(points))}")
        head = meshed(fsaverage_labels(seed))
        maps = registered(head)
        print(f"fsaverage-{seed}: its vertices {errors(maps, points, warp(vertices))}")
        cortex = estimated_cortex(head).matched(fsaverage_cortex(), maps[1](points))
        print(f"  without spheres: {right_parcels(cortex, warp)}")


def atlases() -> None:
    """Carry the atlases through spheres."""
    for seed in SEEDS:
        print(f"fsaverage-{seed}: {right_parcels(fsaverage_cortex(seed), SmoothWarp.seeded(seed))}")
    cortex = fsaverage_cortex()
    spheres = sorted(DATA.glob("data/fs_lr/fs_LR-deformed*"))
    found = read_surface_file([DATA / "data/atlases/schaefer_400_conte69.csv"], "fs_lr", spheres)
    wanted = read_surface_file(atlas_files("schaefer_400"), "fsaverage").on(cortex)
    wanted[(cortex.sides == RIGHT) & (wanted > 0)] += 200
    print(f"Schaefer from fs_LR: {np.mean(found.on(cortex) == wanted):.1%} of the vertices agree")
    for path in sorted(DATA.glob("data/fs_lr/*.dscalar.nii")):
        counts = [int(np.isfinite(each.values).sum()) for each in read_vertex_maps(path)]
        print(f"{path.name}: {counts} vertices")


def real() -> None:
    """Register the real heads."""
    template = mni_template(2)
    mni_template()
    for path in sorted(DATA.glob("data/cohort/*_tissues.nii.gz")):
        head = make_head(mesh_labels(read_labels(path, {})))
        start = time.process_time()
        affine, deformable = registered(head)
        seconds = time.process_time() - start
        before, after = (tissue_overlaps(head, template, each) for each in (affine, deformable))
        voxel = np.linalg.det((affine.affine @ template.affine)[:3, :3])
        cortex = estimated_cortex(head).matched(fsaverage_cortex(), deformable(fsaverage_in_mni()))
        print(
            f"{path.name[:6]}: {seconds:.1f} core seconds, grey {before[0]:.3f} to {after[0]:.3f}, "
            f"white {before[1]:.3f} to {after[1]:.3f}, least Jacobian "
            f"{least_jacobian(deformable.warp.values) / voxel:.2f}, cerebral cortex "
            f"{1e4 * cortex.areas[cortex.sides != NO_SIDE].sum():.0f} cm²",
            flush=True,
        )


def sphere() -> None:
    """Compare the field on the mid-cortical surface of the sphere with the analytic one."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from test_regions import surface_errors

    for options in ({"solver": "fem"}, {"solver": "fem2"}):
        vector, magnitude, mean = surface_errors("sphere", **options)
        print(f"{options}: E {vector:.2%}, ‖E‖ {magnitude:.2%}, mean over a cap {mean:.2%}")


if __name__ == "__main__":
    need_data()
    parts = {part.__name__: part for part in (warped, atlases, real, sphere, shifts)}
    with limit_threads(1):
        for name in sys.argv[1:] or ("warped", "atlases", "real", "sphere"):
            parts[name]()
