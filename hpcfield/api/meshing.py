"""Meshes of label volumes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcfield.analysis.head_checks import MeshingResult
from hpcfield.analysis.plausibility.doubts import untrusted
from hpcfield.analysis.plausibility.layers import Layers
from hpcfield.analysis.plausibility.tissues import tissue_doubts
from hpcfield.anatomy.meshing.mesher import mesh_labels
from hpcfield.api.common import PathLike, new_file
from hpcfield.arrays import MM
from hpcfield.errors import warn_of
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.memory import image_file, table_file
from hpcfield.formats.nifti import image_notes
from hpcfield.formats.tissue_table import read_tissue_table
from hpcfield.model.heads import LabelsInput
from hpcfield.options.inputs import existing_file
from hpcfield.options.trust import Trust
from hpcfield.store.results import as_json


def mesh(
    labels: Any,
    *,
    out: PathLike,
    size_mm: float | None = None,
    tissues: Any = None,
    trust: Sequence[str] = (),
    overwrite: bool = False,
) -> dict[str, Any]:
    """Make a tetrahedral mesh of a volume of tissue labels.

    Parameters
    ----------
    labels : path or nibabel image
        The label volume.
    out : path
        The .msh file to write.
    size_mm : float, optional
        The size of the elements at the cortex in mm. `hpcfield mesh --help` gives the default.
    tissues : mapping, DataFrame or path, optional
        The tissue of each label: a tag, a name or "air". A table has the columns label and tissue.
        Without it, the labels are the tags.
    trust : sequence of str
        The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
        "warp" or "region".
    overwrite : bool
        Whether a file that exists may be replaced.

    Returns
    -------
    dict
        The counts of `nodes`, `tetrahedra` and `inverted` tetrahedra, and `volume_errors`, the
        share by which each tissue's volume differs from that of its voxels.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    path = new_file(out, overwrite, (".msh",))
    if tissues is not None and not isinstance(tissues, Mapping):
        tissues = read_tissue_table(table_file(tissues, "tissues"))
    file = existing_file(image_file(labels, "labels"), Path())
    source = LabelsInput.checked(path=file, size_mm=size_mm, tissues=tissues)
    volume = source.load()
    # The tags may yet be given any conductivities, so no order of them is refused here.
    doubts = tissue_doubts(Layers.of_labels(volume), file, tags_by_label=source.tissues)
    notes = [*image_notes(file), *(doubt.note for doubt in doubts)]
    warn_of(untrusted(notes, Trust.checked(trust=trust).trust))
    made = mesh_labels(volume, source.size_mm * MM)
    write_gmsh(path, made)
    found = as_json(MeshingResult.of(volume, made))
    warn_of(f"{file}: {text}" for text in found.pop("warnings"))
    return found
