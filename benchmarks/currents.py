"""Currents and their fields: python benchmarks/currents.py [phantoms] [sphere] [head]"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np
from harness import (
    error,
    hpcfield,
    stage_seconds,
    unpack,
)

from hpcfield.arrays import blocks
from hpcfield.kernels.biot_savart import MU0, flux_density

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import spheres
from analytic import current_phantom, gaussian_blob
from volumes import centred, save

MONTAGE = """
electrodes = [
    { name = "anode", site = "C6", size_mm = [50, 50] },
    { name = "cathode", site = "C5", size_mm = [50, 50] },
]
montages = [{ name = "across", currents_ma = { anode = 1, cathode = -1 } }]
"""


def phantoms(_: Path) -> None:
    """The voxels fill the paper's cube of side 2. Its M also counts the padding."""
    for count in (16, 32, 64, 128, 256, 512):
        errors, slabs = [], blocks(count, 8)
        for name in ("smooth", "piecewise"):
            currents = np.empty((count, count, count, 3))
            for slab in slabs:
                currents[slab], _, side = current_phantom(name, count, slab)
            found, squares = flux_density(currents, side * np.eye(3), "periodic"), np.zeros(2)
            for slab in slabs:
                exact = current_phantom(name, count, slab)[1]
                squares += np.sum((found[slab] / MU0 - exact) ** 2), np.sum(exact**2)
            errors.append(100 * np.sqrt(squares[0] / squares[1]))
            del currents, found
        print("{}³ voxels: smooth {:.2g} %, piecewise {:.2g} %".format(count, *errors), flush=True)
    currents, exact = gaussian_blob(1e-3 * centred((64,) * 3, np.eye(3))[1], 5e-3, np.eye(3)[0])
    for kind in ("free", "periodic"):
        wrong = error(flux_density(currents.astype("f4"), 1e-3 * np.eye(3), kind), exact)
        print(f"a blob in float32, {kind} kernel: {wrong:.1e}")


def sphere(folder: Path) -> None:
    spheres.sphere_files(folder, 40)
    print("pads: potential {:.2%}, voltage {:.2%}".format(*spheres.pad_errors(folder)))
    for options in ({}, {"recovery": True}):
        eeg, meg = (
            f(folder, solver_options=options) for f in (spheres.eeg_error, spheres.meg_error)
        )
        print(f"lead fields {options}: EEG {eeg:.2%}, MEG {meg:.2%}", flush=True)


def head(folder: Path) -> None:
    (folder / "montage.toml").write_text(MONTAGE)
    out, given = folder / "tes.zarr", ("--montage", folder / "montage.toml", "--voxel-mm=1")
    run = hpcfield("tes", unpack("full", folder), *given, "--out", out)
    print(f"two pads to Bz: {run.seconds:.0f} s, {run.gigabytes:.1f} GB; {stage_seconds(out)}")

    image = nibabel.load(out / "across_J.nii.gz")
    currents = np.pad(image.dataobj, [*((0, 256 - n) for n in image.shape[:3]), (0, 0)])
    path = save(folder / "J.nii.gz", currents, image.affine)
    for name, flags in (("Bz", ["--z-only"]), ("B", [])):
        run = hpcfield("bfield", path, "--out", folder / f"{name}.nii.gz", *flags)
        print(f"{name} of {currents.shape[:3]}: {run.seconds:.1f} s, {run.gigabytes:.1f} GB")
    voxels = np.argwhere(currents.any(axis=3))
    chosen, flowing = np.random.default_rng(0).choice(voxels, 100), currents[tuple(voxels.T)]
    start, direct = time.perf_counter(), []
    for voxel in chosen:
        apart = 1e-3 * (voxel - voxels)
        direct.append(
            1e-16 * np.linalg.norm(apart, axis=1).clip(1e-9) ** -3 @ np.cross(flowing, apart)
        )
    days = (time.perf_counter() - start) / len(chosen) * 256**3 / 86400
    found = np.asarray(nibabel.load(folder / "B.nii.gz").dataobj)[tuple(chosen.T)]
    print(
        f"  {error(found, np.array(direct)):.2%} from NumPy's direct sum, which would "
        f"take {days:.0f} days"
    )


if __name__ == "__main__":
    for part in (phantoms, sphere, head):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with TemporaryDirectory() as scratch:
                part(Path(scratch))
