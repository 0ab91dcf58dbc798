"""One pose's field as a file for other programs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.anatomy.cortex import cortical_normals, field_quantities
from hpcfield.anatomy.head import Head, Mesh
from hpcfield.anatomy.resampling import grid_round, nearest_rows, taken, voxel_rows
from hpcfield.anatomy.surfaces.sampling import mid_surface, tissue_surface
from hpcfield.anatomy.tetrahedra import OUTSIDE, locate
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.api.common import PathLike, finished_store, new_file
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError, suggest
from hpcfield.formats import exports
from hpcfield.formats.gmsh import gmsh_file
from hpcfield.formats.memory import image_file
from hpcfield.formats.nifti import read_volume
from hpcfield.formats.surface_mesh import read_surface
from hpcfield.jobs.provenance import head_behind
from hpcfield.options.lab import ExportOptions
from hpcfield.store import variables
from hpcfield.store.atomic import write_atomically
from hpcfield.store.store import Store

_NAMES = {"vector": "E", "magnitude": "magnE", "normal": "E_normal", "tangential": "E_tangential"}
_AT_POINTS = {".csv": exports.csv_file, ".npz": exports.numpy_file, ".vtu": exports.vtu_file}
_ENDINGS = (*_AT_POINTS, ".nii", ".nii.gz", ".gii", ".msh")
_DEFAULTS = ExportOptions.defaults()
_REACH = 3 * MM  # from a vertex or element to the point whose field it takes


def export(
    stores: PathLike | Sequence[PathLike],
    *,
    out: PathLike,
    pose: str | int | None = None,
    quantities: Sequence[str] = (),
    voxel_mm: float = _DEFAULTS.voxel_mm,
    like: Any = None,
    overwrite: bool = False,
) -> Path:
    """Write the field at one pose as a file for other programs.

    Parameters
    ----------
    stores : path or sequence of path
        Stores that `simulate` or `sweep` wrote. The fields of several add, as those of coils that
        fire together do.
    out : path
        The file to write. Its ending gives the format: .csv, .npz, .vtu, .nii, .nii.gz, .gii or
        .msh.
    pose : str or int, optional
        The pose's name, or its row from 0. A store of one pose needs neither.
    quantities : sequence of str
        From "vector", "magnitude", "normal" (positive inwards) and "tangential", all in V/m. By
        default the magnitude, and the vector where the format holds several.
    voxel_mm : float
        The size of a NIfTI file's voxels in mm.
    like : path or nibabel image, optional
        An image on whose grid, or for GIFTI a surface on whose vertices, the field is given.
    overwrite : bool
        Whether a file that exists may be replaced.

    Returns
    -------
    Path
        The file.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    path = new_file(out, overwrite)
    ending = next((end for end in _ENDINGS if path.name.lower().endswith(end)), None)
    if ending is None:
        raise InputError(f"{out}: end the name in one of {', '.join(_ENDINGS)}.")
    volume = ending.startswith(".nii")
    wanted = list(quantities) or ["magnitude"] + ["vector"] * (not volume)
    for name in set(wanted) - _NAMES.keys():
        raise InputError(f"there is no quantity '{name}'. {suggest(name, _NAMES)}")
    if volume and len(wanted) > 1:
        raise InputError(f"{out}: a NIfTI holds one quantity. Export each to a file of its own.")
    paths = [stores] if isinstance(stores, str | os.PathLike) else stores
    opened = [finished_store(each, "simulate", "sweep").open("simulate", "sweep") for each in paths]
    points = variables.read_points(opened[0])
    for other in opened[1:]:
        if not np.array_equal(variables.read_points(other), points):
            raise InputError(f"{other.path}: its points are not those of {opened[0].path}.")
    field = np.sum([store.read("E", _row(store, pose)) for store in opened], axis=0)
    across = {"normal", "tangential"} & set(wanted)
    known = field_quantities(field, cortical_normals(_mesh(opened[0]), points) if across else None)
    values = {_NAMES[name]: known[name] for name in wanted}

    if ending in _AT_POINTS:
        data = _AT_POINTS[ending](points, values)
    elif volume:
        data = exports.packed(_volume(points, *values.popitem(), voxel_mm, like), ending)
    elif ending == ".gii":
        data = _on_surface(opened[0], points, values, like)
    else:
        head = _mesh(opened[0])
        rows = _element_rows(head, points)
        data = gmsh_file(Mesh(head.nodes, head.tets, head.tags))
        data += exports.gmsh_element_data({name: taken(v, rows) for name, v in values.items()})
    write_atomically(path, data)
    return path


def _row(store: Store, pose: str | int | None) -> int:
    names = store.read("pose").tolist()
    if pose is None and len(names) == 1:
        return 0
    if names.count(pose) == 1:
        return names.index(pose)
    if pose not in names and str(pose).isdecimal() and int(str(pose)) < len(names):
        return int(str(pose))
    raise InputError(
        f"{store.path}: choose one pose, by a name that only it has, such as '{names[0]}', or by "
        f"its row from 0 to {len(names) - 1}."
    )


def _mesh(store: Store) -> Head:
    head = head_behind(store).load()
    if not isinstance(head, Head) or GREY_MATTER not in head.tags:
        raise InputError(f"{store.path}: that needs a tetrahedral head with grey matter.")
    return head


def _volume(points: Floats, name: str, values: Floats, voxel_mm: float, like: Any) -> bytes:
    shape, affine = grid_round(points, voxel_mm * MM)
    if like is not None:
        image, affine = read_volume(image_file(like, "like"))
        shape = image.shape[:3]
    description = f"{name} in V/m" + ", positive inwards" * (name == "E_normal")
    return exports.nifti_file(
        taken(values.astype("f4"), voxel_rows(points, shape, affine)), affine, description
    )


def _on_surface(
    store: Store, points: Floats, values: exports.Quantities, like: PathLike | None
) -> bytes:
    if like:
        surface = read_surface(Path(like))
    else:
        head = _mesh(store)
        inner = [WHITE_MATTER] if WHITE_MATTER in head.tags else [GREY_MATTER]
        surface = mid_surface(
            tissue_surface(head, inner), tissue_surface(head, [WHITE_MATTER, GREY_MATTER])
        )
    rows = nearest_rows(points, surface.vertices, _REACH)
    return exports.gifti_file(surface, {name: taken(v, rows) for name, v in values.items()})


def _element_rows(head: Head, points: Floats) -> Ints:
    """A point in each element, or else the nearest in the same tissue, as `nearest_rows`."""
    holders, rows = locate(head.nodes, head.tets, points), np.full(len(head.tets), len(points))
    inside = np.flatnonzero(holders != OUTSIDE)
    for tag in np.unique(head.tags[holders[inside]]):
        own, elements = inside[head.tags[holders[inside]] == tag], np.flatnonzero(head.tags == tag)
        nearest = nearest_rows(points[own], head.nodes[head.tets[elements]].mean(axis=1), _REACH)
        rows[elements] = np.append(own, len(points))[nearest]
    rows[holders[inside]] = inside
    return rows
