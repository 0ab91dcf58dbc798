"""The magnetic field of an image of currents."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.api.common import PathLike, new_file
from hpcfield.arrays import Floats
from hpcfield.errors import InputError, warn_of
from hpcfield.formats.exports import nifti_file, packed
from hpcfield.formats.images import read_currents
from hpcfield.formats.memory import image_file
from hpcfield.formats.nifti import read_header
from hpcfield.kernels import biot_savart
from hpcfield.options.currents import BiotSavartOptions
from hpcfield.options.inputs import existing_file
from hpcfield.store.atomic import write_atomically

_DEFAULTS = BiotSavartOptions.defaults()


def bfield(
    currents: Any,
    *,
    out: PathLike,
    z_only: bool = False,
    kernel: str = _DEFAULTS.kernel,
    solenoidal: PathLike | None = None,
    check: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Compute the magnetic flux density of an image of currents, by the law of Biot and Savart.

    Parameters
    ----------
    currents : path or nibabel image
        J in A/m², shape (X, Y, Z, 3), along the world's axes. An image in float64 is computed in
        float64.
    out : path
        The NIfTI file for B in T, on the same grid.
    z_only : bool
        Whether to compute Bz alone, which takes half the time.
    kernel : str
        The Green's function: "free" for that of free space, or "periodic" for that of Yazdanian et
        al. (2020).
    solenoidal : path, optional
        A NIfTI file for the Helmholtz projection of J.
    check : bool
        Whether to compare the curl of B with J.
    overwrite : bool
        Whether a file that exists may be replaced.

    Returns
    -------
    dict
        `peak_t`, the largest component in T. With `check` also `curl_error`, the relative error by
        which the curl of B misses the solenoidal part of J.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    options = BiotSavartOptions.checked(kernel=kernel)
    if check and z_only:
        raise InputError("the curl needs all of B. Ask for the check, or for Bz alone.")
    names = [out, solenoidal] if solenoidal else [out]
    paths = [new_file(name, overwrite, (".nii", ".nii.gz")) for name in names]
    if len(set(paths)) < len(paths):
        raise InputError(f"{solenoidal}: give each image its own name.")
    source = existing_file(image_file(currents, "currents"), Path())
    image = read_currents(source)
    warn_of(image.notes)
    axes = image.affine[:3, :3]

    def write(path: Path, values: Floats, description: str) -> None:
        content = nifti_file(values, image.affine, description, read_header(source))
        write_atomically(path, packed(content, path.name))

    compute = biot_savart.flux_density_z if z_only else biot_savart.flux_density
    field = compute(image.values, axes, options.kernel)
    write(paths[0], field, "Bz in T" if z_only else "B in T")
    found: dict[str, Any] = {"peak_t": float(max(field.max(), -field.min()))}
    if solenoidal or check:
        part = biot_savart.solenoidal_part(image.values, axes, options.kernel)
        if solenoidal:
            write(paths[1], part, "solenoidal J in A/m2")
        if check and np.any(part) and min(field.shape[:3]) > 1:
            found["curl_error"] = biot_savart.curl_error(field, part, axes)
    return found
