"""The magnetic field of an image of currents."""

from pathlib import Path
from typing import Any, cast, get_args

import numpy as np

from hpcfield.api.common import PathLike, new_file
from hpcfield.errors import InputError, suggest
from hpcfield.formats.exports import nifti_file, packed
from hpcfield.formats.images import is_image, read_currents
from hpcfield.kernels import biot_savart
from hpcfield.store.atomic import write_atomically


def bfield(
    currents: PathLike,
    *,
    out: PathLike,
    z_only: bool = False,
    kernel: str = "free",
    solenoidal: PathLike | None = None,
    check: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write B in T for a NIfTI of J in A/m², both (X, Y, Z, 3) along the world's axes.

    The `kernel` is that of "free" space, or the "periodic" one of Yazdanian et al. (2020).
    `solenoidal` names a file for the Helmholtz projection of J. With `check`, the result holds
    `curl_error`, by which the curl of B misses that. Files in float64 are computed in float64.
    """
    if kernel not in (kinds := get_args(biot_savart.Kernel)):
        raise InputError(f"there is no kernel '{kernel}'. {suggest(kernel, kinds)}")
    if check and z_only:
        raise InputError("the curl needs all of B. Ask for the check, or for Bz alone.")
    names = [name for name in (out, solenoidal) if name]
    paths = [new_file(name, overwrite) for name in names]
    if not all(map(is_image, paths)) or len(set(paths)) < len(paths):
        raise InputError(f"{names[-1]}: give each image its own name, ending in .nii or .nii.gz.")
    given = read_currents(Path(currents).expanduser())
    problem = given.values, given.affine[:3, :3], cast(biot_savart.Kernel, kernel)

    def write(path: Path, values: Any, description: str) -> None:
        write_atomically(path, packed(nifti_file(values, given.affine, description), path.name))

    field = (biot_savart.flux_density_z if z_only else biot_savart.flux_density)(*problem)
    write(paths[0], field, f"B{'z' * z_only} in T")
    found: dict[str, Any] = {"peak_t": float(max(field.max(), -field.min()))}
    if solenoidal or check:
        part = biot_savart.solenoidal_part(*problem)
        if solenoidal:
            write(paths[1], part, "solenoidal J in A/m2")
        if check and np.any(part) and min(field.shape[:3]) > 1:
            found["curl_error"] = biot_savart.curl_error(field, part, problem[1])
    return found
