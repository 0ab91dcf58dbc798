"""The files of a region's shapes: their kinds, their checks and the names of their labels."""

from collections.abc import Sequence

import numpy as np

from hpcfield.anatomy.cortex import Cortex
from hpcfield.errors import InputError
from hpcfield.formats.label_names import label_names, label_numbers
from hpcfield.formats.nifti import image_notes
from hpcfield.formats.vertex_maps.patches import SurfaceFile, read_surface_file
from hpcfield.formats.vertex_maps.reading import is_vertex_file
from hpcfield.model.frames import CentralSurface
from hpcfield.options.regions import MapFile, RegionTable, Shape, Space, WholeFile

ON_SPHERES = ("fsaverage", "fs_lr")  # the spaces that reach a head through registered spheres


def is_on_surface(shape: Shape) -> bool:
    """Tell whether a shape's files hold values by vertex, and not a volume."""
    return len(shape.masks) > 1 or any(map(is_vertex_file, shape.masks))


def check_shape(shape: Shape, space: Space, central: CentralSurface | None) -> None:
    """Refuse what can be refused without the head, and so before it is meshed."""
    if shape.mask is None:
        if space == "fs_lr":
            raise InputError("fs_lr has vertices, but no coordinates. Give the centre in mni.")
        return
    place = shape.masks[0]
    if shape.sphere and space not in ON_SPHERES:
        raise InputError(f"{place}: a sphere file leads from fsaverage or fs_lr. Set that space.")
    if not is_on_surface(shape):
        if space in ON_SPHERES:
            raise InputError(f"{place}: a volume cannot be in {space}. Set its space to mni.")
        label_numbers(place, shape.labels)
    elif space == "mni" or (space == "subject" and central is None):
        cause = "which MNI space has not" if space == "mni" else "and the head has no surfaces"
        raise InputError(
            f"{place}: this file holds values by vertex, {cause}. Say which surface it is on, "
            "with the space fsaverage or fs_lr."
        )
    elif space != "subject":
        file = surface_file(shape, space, None)
        if not isinstance(shape, WholeFile):
            file.chosen(shape.labels)


def surface_file(shape: Shape, space: Space, cortex: Cortex | None) -> SurfaceFile:
    """Read a shape's surface files. In the subject's space, they must fit the given cortex."""
    assert space != "mni"
    if space != "subject" or cortex is None:
        return read_surface_file(shape.masks, space, shape.sphere)
    left, right = np.bincount(cortex.sides).tolist()
    return read_surface_file(shape.masks, space, own_counts=(left, right))


def named_numbers(regions: Sequence[RegionTable]) -> list[tuple[int, ...]]:
    """Return the numbers behind the names of volumes' labels, which count in a key."""
    return [
        label_numbers(shape.masks[0], shape.labels)
        for shape in _volumes(regions)
        if any(isinstance(label, str) for label in shape.labels)
    ]


def parcel_names(atlas: MapFile) -> list[tuple[int, str]]:
    """Return the names that a table gives to the labels of a volume, which count in a key."""
    return [] if is_on_surface(atlas.shape) else sorted(label_names(atlas.file[0]).items())


def mask_notes(regions: Sequence[RegionTable], maps: Sequence[MapFile] = ()) -> list[str]:
    """Return the warnings about the headers of the regions' and the maps' volumes."""
    volumes = _volumes(regions) + [each.shape for each in maps if not is_on_surface(each.shape)]
    return [note for shape in volumes for note in image_notes(shape.masks[0])]


def _volumes(regions: Sequence[RegionTable]) -> list[Shape]:
    shapes = [shape for region in regions for shape, _ in region.shapes("subject")]
    return [shape for shape in shapes if shape.masks and not is_on_surface(shape)]
