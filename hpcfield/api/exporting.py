"""The field of one pose or montage as a file for other programs."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.anatomy.cortex import cortical_normals, field_quantities
from hpcfield.anatomy.head import Head, Mesh
from hpcfield.anatomy.interfaces import tissue_interfaces
from hpcfield.anatomy.points import into_grey_matter
from hpcfield.anatomy.resampling import grid_round, nearest_rows, taken, voxel_rows
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.sampling import mid_surface, tissue_surface
from hpcfield.anatomy.tetrahedra import OUTSIDE
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.api.common import PathLike, as_file_path, finished_store, new_file
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError, ResultWarning, suggest, warn_of
from hpcfield.formats import exports, gifti_export
from hpcfield.formats.gmsh import gmsh_file
from hpcfield.formats.memory import image_file
from hpcfield.formats.nifti import image_notes, read_any_grid, read_header
from hpcfield.formats.surface_mesh import hemisphere_in_name, read_hemisphere, read_surface
from hpcfield.jobs.provenance import head_behind
from hpcfield.model.frames import CentralSurface
from hpcfield.options.lab import ExportOptions
from hpcfield.store import variables
from hpcfield.store.atomic import write_atomically
from hpcfield.store.store import Store

# Each quantity's name in the files, which is SimNIBS's where that has one, and its unit.
_QUANTITIES = {
    "vector": ("E", "V/m"),
    "magnitude": ("magnE", "V/m"),
    "normal": ("E_normal", "V/m, positive inwards"),
    "tangential": ("E_tangential", "V/m"),
    "current": ("J", "A/m2"),
    "current-magnitude": ("magnJ", "A/m2"),
    "potential": ("v", "V"),
}
_ONLY_OF_TES = ("current", "current-magnitude", "potential")
_KINDS = ("simulate", "sweep", "tes")
_AT_POINTS = {".csv": exports.csv_file, ".npz": exports.numpy_file, ".vtu": exports.vtu_file}
_ENDINGS = (*_AT_POINTS, ".nii", ".nii.gz", ".gii", ".msh")
_DEFAULTS = ExportOptions.defaults()
_LEAST_GREY_SHARE = 0.6  # of a surface's vertices, for it to count as lying within the cortex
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
    """Write the field of one pose or montage as a file for other programs.

    Parameters
    ----------
    stores : path or sequence of path
        Stores that `simulate`, `sweep` or `tes` wrote. The fields of several add, as those of
        coils that fire together do.
    out : path
        The file to write. Its ending gives the format: .csv, .npz, .vtu, .nii, .nii.gz, .func.gii,
        .gii or .msh. A .func.gii file gets its .surf.gii file beside it. A plain .gii file holds
        both, and gets such a pair for each hemisphere beside it.
    pose : str or int, optional
        The name of the pose or montage, or its row from 0. A store of one needs neither.
    quantities : sequence of str
        From "vector", "magnitude", "normal" (positive inwards) and "tangential", all in V/m; for
        tES also "current" and "current-magnitude" in A/m², and "potential" in V. By default the
        magnitude, and also the vector except in NIfTI and .func.gii files.
    voxel_mm : float
        The size of a NIfTI file's voxels in mm.
    like : path or nibabel image, optional
        An image on whose grid, or for GIFTI a surface's file on whose vertices, the field is
        given.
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
    path = new_file(out, overwrite, _ENDINGS)
    ending = next(end for end in _ENDINGS if path.name.lower().endswith(end))
    is_volume = ending.startswith(".nii")
    wanted = [quantities] if isinstance(quantities, str) else list(dict.fromkeys(quantities))
    for name in wanted:
        if name not in _QUANTITIES:
            raise InputError(f"there is no quantity '{name}'. {suggest(name, _QUANTITIES)}")
    if is_volume and len(wanted) > 1:
        raise InputError(f"{out}: a NIfTI holds one quantity. Export each to a file of its own.")
    surface_file = None
    if ending == ".gii" and like is not None:
        surface_file = as_file_path(like, "like")
    opened = _opened([stores] if isinstance(stores, str | os.PathLike) else stores)
    points = variables.read_points(opened[0])
    values = _values(opened, pose, points, wanted or ["magnitude", "vector"])
    first = next(iter(values))
    # Viewers show an image or a map on a surface best if it holds one quantity.
    shown = values if wanted else {first: values[first]}

    if ending in _AT_POINTS:
        files = {path: _AT_POINTS[ending](points, values)}
    elif is_volume:
        image = _volume(points, first, values[first], voxel_mm, like)
        files = {path: exports.packed(image, ending)}
    elif ending == ".gii":
        files = _on_surfaces(path, opened[0], points, values, shown, surface_file)
    else:
        files = {path: _on_mesh(_mesh(opened[0]), points, values)}
    write_atomically(path, files.pop(path))
    _write_beside(files, surface_file, overwrite)
    return path


def _opened(paths: Sequence[PathLike]) -> list[Store]:
    """The stores, whose fields must be fit to be added."""
    if not paths:
        raise InputError("there is nothing to export. Give a store.")
    first, *others = [finished_store(path, *_KINDS).open(*_KINDS) for path in paths]
    for other in others:
        if _is_tes(other) != _is_tes(first):
            raise InputError(f"{other.path}: fields of TMS and tES do not add. Export each alone.")
        if not np.array_equal(variables.read_points(other), variables.read_points(first)):
            raise InputError(f"{other.path}: its points are not those of {first.path}.")
    return [first, *others]


def _is_tes(store: Store) -> bool:
    return store.kind == "tes"


def _values(
    stores: list[Store], pose: str | int | None, points: Floats, wanted: list[str]
) -> dict[str, Floats]:
    """The wanted quantities at the points, by their names in the files."""

    def total(variable: str) -> Floats:
        return np.sum([store.read(variable, _row(store, pose)) for store in stores], axis=0)

    normals = None
    if "normal" in wanted or "tangential" in wanted:
        normals = cortical_normals(_brain_mesh(stores[0]), points)
    known = field_quantities(total("E"), normals)
    if of_tes := [name for name in wanted if name in _ONLY_OF_TES]:
        if not _is_tes(stores[0]):
            raise InputError(
                f"{stores[0].path}: only a store of tES holds the quantity '{of_tes[0]}'. Choose "
                "vector, magnitude, normal or tangential."
            )
        known["current"] = total("J")
        known["current-magnitude"] = np.linalg.norm(known["current"], axis=1)
        known["potential"] = total("V")
    return {_QUANTITIES[name][0]: known[name] for name in wanted}


def _row(store: Store, pose: str | int | None) -> int:
    what = "montage" if _is_tes(store) else "pose"
    names = store.read(what).tolist()
    if pose is None and len(names) == 1:
        return 0
    if names.count(pose) == 1:
        return names.index(pose)
    if pose not in names and str(pose).isdecimal() and int(str(pose)) < len(names):
        return int(str(pose))
    raise InputError(
        f"{store.path}: choose one {what}, by a name that only it has, such as '{names[0]}', or by "
        f"its row from 0 to {len(names) - 1}."
    )


def _mesh(store: Store) -> Head:
    head = head_behind(store).load()
    if not isinstance(head, Head):
        raise InputError(f"{store.path}: that needs a tetrahedral head. Choose another format.")
    return head


def _brain_mesh(store: Store) -> Head:
    head = head_behind(store).load()
    if not isinstance(head, Head) or GREY_MATTER not in head.tags:
        raise InputError(f"{store.path}: that needs a tetrahedral head with grey matter.")
    return head


def _volume(points: Floats, name: str, values: Floats, voxel_mm: float, like: Any) -> bytes:
    header = None
    if like is None:
        shape, affine = grid_round(points, voxel_mm * MM)
    else:
        image = image_file(like, "like")
        shape, affine = read_any_grid(image)
        header = read_header(image)
        warn_of(image_notes(image))
    voxels = taken(values.astype("f4"), voxel_rows(points, shape, affine))
    unit = dict(_QUANTITIES.values())[name]
    return exports.nifti_file(voxels, affine, f"{name} in {unit}", header)


def _on_surfaces(
    path: Path,
    store: Store,
    points: Floats,
    values: exports.Quantities,
    shown: exports.Quantities,
    like: Path | None,
) -> dict[Path, bytes]:
    """GIFTI files: `values` go into a file that also holds the surface, and `shown` into others."""
    head = None
    with suppress(InputError):  # A given surface can do without the head.
        head = _brain_mesh(store)

    def sample(surface: Surface, quantities: exports.Quantities = shown) -> exports.Quantities:
        rows = _vertex_rows(head, points, surface.vertices)
        return {name: taken(each, rows) for name, each in quantities.items()}

    if like:
        whole = read_surface(like)
        side = read_hemisphere(like) or hemisphere_in_name(path)
        parts = {side: whole}
    else:
        whole = _middle_of_cortex(head or _brain_mesh(store))
        side = None
        parts = _hemispheres(store, whole)
    if not gifti_export.is_paired(path):
        everything = exports.gifti_file(whole, sample(whole, values), side)
        return {path: everything} | gifti_export.files_beside(path, parts, sample)
    side = side or hemisphere_in_name(path)
    return gifti_export.paired_files(path, parts.get(side, whole), side, sample)


def _vertex_rows(head: Head | None, points: Floats, vertices: Floats) -> Ints:
    """The nearest point to each vertex. A surface within the cortex takes only grey matter."""
    if head is None or np.mean(head.tags_at(vertices) == GREY_MATTER) < _LEAST_GREY_SHARE:
        return nearest_rows(points, vertices, _REACH)
    grey = np.flatnonzero(head.tags_at(points) == GREY_MATTER)
    nearest = nearest_rows(points[grey], into_grey_matter(head, vertices), _REACH)
    return np.append(grey, len(points))[nearest]


def _middle_of_cortex(head: Head) -> Surface:
    inner = [WHITE_MATTER] if WHITE_MATTER in head.tags else [GREY_MATTER]
    pial = tissue_surface(head, [WHITE_MATTER, GREY_MATTER])
    return mid_surface(tissue_surface(head, inner), pial)


def _hemispheres(store: Store, whole: Surface) -> dict[str | None, Surface]:
    """The central surfaces of the head's SimNIBS folder, or else the halves of the whole."""
    found = CentralSurface.of(head_behind(store))
    if not found:
        return gifti_export.halves(whole)
    left, right = (read_surface(path, scanner_ras=False) for path in found.central)
    return {"left": left, "right": right}


def _write_beside(files: Mapping[Path, bytes], like: Path | None, overwrite: bool) -> None:
    """Write the files that the user did not name. They replace only earlier exports."""
    for path, data in files.items():
        if not path.exists():
            write_atomically(path, data)
        elif like and path.samefile(like):
            continue
        elif overwrite and gifti_export.was_exported(path):
            write_atomically(path, data)
        elif not path.is_file() or path.read_bytes() != data:
            warnings.warn(
                f"{path}: this exists and was left as it is, so it is not part of this export. "
                "Remove it, or choose another name.",
                ResultWarning,
                stacklevel=3,
            )


def _on_mesh(head: Head, points: Floats, values: exports.Quantities) -> bytes:
    """A Gmsh file, in which a triangle has the values of the tetrahedron that it is a face of."""
    surfaces = tissue_interfaces(head)
    rows = _element_rows(head, points)
    rows = np.concatenate([rows[surfaces.owners], rows])
    mesh = gmsh_file(Mesh(head.nodes, head.tets, head.tags), surfaces.triangles, surfaces.tags)
    return mesh + exports.gmsh_element_data({name: taken(v, rows) for name, v in values.items()})


def _element_rows(head: Head, points: Floats) -> Ints:
    """Return the row of a point in each element, or else of the nearest in the same tissue.

    An element with no such point within reach gets the row `len(points)`, as in `nearest_rows`.
    """
    holders = head.holders(points)
    rows = np.full(len(head.tets), len(points))
    inside = np.flatnonzero(holders != OUTSIDE)
    for tag in np.unique(head.tags[holders[inside]]):
        own = inside[head.tags[holders[inside]] == tag]
        elements = np.flatnonzero(head.tags == tag)
        nearest = nearest_rows(points[own], head.nodes[head.tets[elements]].mean(axis=1), _REACH)
        rows[elements] = np.append(own, len(points))[nearest]
    rows[holders[inside]] = inside
    return rows
