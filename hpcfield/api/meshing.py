"""Meshes of label volumes."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.api.common import PathLike, new_file
from hpcfield.arrays import MM
from hpcfield.batch.heads import LabelsInput
from hpcfield.batch.jobs.mesh import mesh_findings
from hpcfield.errors import InputError, ResultWarning
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.images import read_tissue_table


def mesh(
    labels: PathLike,
    *,
    out: PathLike,
    size_mm: float | None = None,
    tissues: Mapping[int, int | str] | PathLike | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Mesh a NIfTI of labels into a .msh file; return its counts and its errors of volume.

    `size_mm` is that of the elements at the cortex, by default 1.7. `tissues` maps each label to a
    tissue's tag or name, or to "air"; or it is a table with the columns label and tissue. Without
    it, the labels are the tags.
    """
    if Path(out).suffix.lower() != ".msh":
        raise InputError(f"{out}: end the name in .msh.")
    path = new_file(out, overwrite)
    table = (
        tissues
        if tissues is None or isinstance(tissues, Mapping)
        else read_tissue_table(Path(tissues))
    )
    given = LabelsInput.checked(path=Path(labels).expanduser(), size_mm=size_mm, tissues=table)
    made = mesh_labels(volume := given.load(), given.size_mm * MM)
    write_gmsh(path, made)
    findings, cautions = mesh_findings(volume, made)
    for caution in cautions:
        warnings.warn(f"{labels}: {caution}", ResultWarning, stacklevel=2)
    return findings
