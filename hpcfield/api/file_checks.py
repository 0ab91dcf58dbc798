"""For each kind of input, how `check` reads it and what it says about it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from nibabel import aff2axcodes

from hpcfield.analysis.measures import CM3
from hpcfield.analysis.plausibility.caps import cap_doubts
from hpcfield.analysis.plausibility.coils import coil_doubts
from hpcfield.analysis.plausibility.doubts import Doubt
from hpcfield.analysis.plausibility.layers import Layers
from hpcfield.analysis.plausibility.regions import region_doubts
from hpcfield.analysis.plausibility.warps import warp_doubts
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.regions import Mask
from hpcfield.anatomy.tissues import tissue_name
from hpcfield.api.common import cluster_of
from hpcfield.arrays import MM, Floats
from hpcfield.coils.reference_sphere import DEPTH, sphere_field
from hpcfield.engine.grouping import counted
from hpcfield.errors import InputError
from hpcfield.formats import images
from hpcfield.formats.caps import load_cap
from hpcfield.formats.coils import read_coil
from hpcfield.formats.nifti import image_notes, read_header, read_label_image
from hpcfield.formats.participants import read_participants
from hpcfield.formats.points import read_points
from hpcfield.formats.poses import frame_of, needs_head, read_poses
from hpcfield.formats.roles import Role
from hpcfield.formats.sensors import read_sensors
from hpcfield.formats.standard_brain import mni_template
from hpcfield.formats.surface_mesh import read_surface
from hpcfield.formats.tissue_table import read_tissue_table
from hpcfield.formats.vertex_maps.reading import read_vertex_maps
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.points import checked_points, points_input
from hpcfield.model.poses import checked_poses
from hpcfield.options.currents import Montages
from hpcfield.study.study import Study

_HEAD_FRAME = "that of the head"
_LARGEST_REGION = 300 * CM3  # a larger image is a whole atlas, or a T1


@dataclass
class Reading:
    """What a file holds, the warnings about it, and what of it a picture can show."""

    content: str
    units: str | None = None
    frame: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    electrodes: dict[str, Floats] = field(default_factory=dict)
    poses: Floats | None = None  # (n, 4, 4), m


def _grid(path: Path) -> str:
    header = read_header(path)
    sides = np.linalg.norm(header.affine[:3, :3], axis=0) / MM
    shape = " × ".join(map(str, header.shape[:3]))
    return f"{shape} voxels of {' × '.join(f'{side:.3g}' for side in sides)} mm"


def _image_frame(path: Path, world: str = "RAS") -> str:
    order = "".join(code or "?" for code in aff2axcodes(read_header(path).affine))
    return f"{world} by its header, with the voxels stored as {order}"


def read_head(anatomy: Anatomy) -> Reading:
    """Describe a head. A label volume is judged by its voxels, and is not meshed for this."""
    source = anatomy.source
    if source.labels:
        layers = Layers.of_labels(source.labels.load())
        is_file = not source.labels.is_builtin
        content = f"tissue labels in {_grid(source.labels.path)}" if is_file else "tissue labels"
        frame = _image_frame(source.labels.path) if is_file else "RAS"
        notes = source.image_notes()
    else:
        head = anatomy.head
        frame = "as in the file, which should be the RAS of its T1"
        notes = [f"{source.source}: {note}" for note in head.notes]
        if not isinstance(head, Head):
            names = ", ".join(shell.name for shell in head.shells)
            return Reading(f"the closed surfaces {names}", "mm", frame, notes)
        layers = Layers.of_mesh(head)
        content = f"a mesh of {len(head.tets):,} tetrahedra"
    volumes = (f"{tissue_name(tag)} {size / CM3:,.0f}" for tag, size in layers.volumes.items())
    content += f"; volumes in cm³, roughly: {', '.join(volumes)}"
    return Reading(content, "mm", frame, notes, source.tissue_doubts(layers))


def read_coil_file(source: Path | str, _anatomy: Anatomy | None) -> Reading:
    """Describe a coil, which may be built in."""
    coil = read_coil(source)
    casing = "with" if coil.casing is not None else "without"
    content = (
        f"'{coil.name}', {counted(len(coil.positions), 'elements')} {casing} a casing; "
        f"{sphere_field(coil).peak:.2f} V/m at 1 A/µs, {DEPTH / MM:g} mm deep in a sphere"
    )
    suffix = Path(source).suffix.lower()
    units = "mm, and T·m per ampere" if images.is_image(source) else "mm"
    frame = "the coil's own, with z into the head and y away from the handle"
    return Reading(
        content, "m" if suffix == ".ccd" else units, frame, [], coil_doubts(coil, source)
    )


def _poses(path: Path, anatomy: Anatomy | None) -> Reading:
    units = "mm, and A/µs"
    frame = frame_of(path)
    if anatomy is None and needs_head(path):
        note = f"{path}: its poses are placed on a head. Name one to have them checked."
        return Reading("poses that need a head", units, frame, [note])
    if anatomy is None:
        table = read_poses(path)
        return Reading(counted(len(table.names), "poses"), units, frame, table.notes)
    placed = checked_poses(path, anatomy.site_finder(), None, anatomy.scalp)
    low = np.nanmin(placed.gaps) / MM
    high = np.nanmax(placed.gaps) / MM
    content = f"{counted(len(placed.gaps), 'poses')}, {low:.1f} to {high:.1f} mm above the scalp"
    return Reading(content, units, frame, placed.notes, poses=placed.poses.matrices)


def _cap(path: Path, anatomy: Anatomy | None) -> Reading:
    t1 = anatomy.source.folder_file("t1") if anatomy else None
    cap = load_cap(path, t1.path if t1 else None)
    landmarks = ", ".join(cap.landmarks) or "none"
    content = f"{counted(len(cap.electrodes), 'electrodes')}; landmarks: {landmarks}"
    doubts = cap_doubts(cap.electrodes, anatomy.scalp, path) if anatomy else []
    return Reading(content, "mm", _HEAD_FRAME, cap.notes, doubts, cap.landmarks | cap.electrodes)


def _warp(path: Path, anatomy: Anatomy | None) -> Reading:
    head = anatomy.head if anatomy and isinstance(anatomy.head, Head) else None
    doubts = warp_doubts(images.read_warp(path), head, mni_template(), path)
    content = f"the position in the head for each of {_grid(path)}"
    return Reading(content, "mm", _image_frame(path, "MNI"), [*image_notes(path)], doubts)


def _mask(path: Path, anatomy: Anatomy | None) -> Reading:
    image = read_label_image(path)
    filled = image.values != 0
    count = len(np.unique(image.values[filled]))
    if not count:
        raise InputError(f"{path}: all its voxels are zero. Give a mask that holds some.")
    held = "one value" if count == 1 else f"{count:,} labels, weights or grey values"
    content = f"{held} in {filled.sum():,} of {_grid(path)}"
    frame = _image_frame(path, "the subject's space, or MNI's if its region says so; RAS")
    doubts = []
    if anatomy and filled.sum() * image.voxel.prod() < _LARGEST_REGION:
        voxels = Mask(filled.astype(np.float32), image.affine).probes()
        doubts = region_doubts(voxels, anatomy.default_points(), anatomy.scalp, path)
    return Reading(content, "mm", frame, [*image.notes], doubts)


def _tensors(path: Path, _anatomy: Anatomy | None) -> Reading:
    notes = [*images.read_tensors(path).notes]
    content = f"diffusion tensors in FSL's order, in {_grid(path)}"
    return Reading(content, "mm", _image_frame(path), notes)


def _currents(path: Path, _anatomy: Anatomy | None) -> Reading:
    notes = [*images.read_currents(path).notes]
    return Reading(f"a current density in {_grid(path)}", "mm, and A/m²", _image_frame(path), notes)


def _surface(path: Path, _anatomy: Anatomy | None) -> Reading:
    surface = read_surface(path)
    extent = np.ptp(surface.vertices, axis=0).max() / MM
    content = f"{counted(len(surface.faces), 'triangles')}, {extent:.3g} mm across"
    return Reading(content, "mm", "the scanner's RAS, if the file tells how to reach it")


def _vertex_map(path: Path, _anatomy: Anatomy | None) -> Reading:
    maps = read_vertex_maps(path)
    content = f"values at {' and '.join(f'{len(each.values):,}' for each in maps)} vertices"
    if maps[0].names:
        content += f", with {counted(len(maps[0].names), 'named labels')}"
    return Reading(content, None, "the surface that its region's space names")


def _points(path: Path, anatomy: Anatomy | None) -> Reading:
    points = read_points(path)
    notes = checked_points(points_input(path, anatomy.source), anatomy)[1] if anatomy else []
    content = f"{counted(len(points), 'points')}, which may also serve as the path of a wire"
    return Reading(content, "mm", _HEAD_FRAME, notes)


def _sensors(path: Path, _anatomy: Anatomy | None) -> Reading:
    return Reading(counted(len(read_sensors(path)), "MEG sensors"), "mm", _HEAD_FRAME)


def _tissue_table(path: Path, _anatomy: Anatomy | None) -> Reading:
    table = read_tissue_table(path)
    names = (f"{label} is {tissue_name(tag) if tag else 'air'}" for label, tag in table.items())
    return Reading(", ".join(names))


def _participants(path: Path, _anatomy: Anatomy | None) -> Reading:
    notes: list[str] = []
    people = read_participants(path, "{participant_id}", notes)
    return Reading(counted(len(people), "participants"), notes=notes)


def _study(path: Path, _anatomy: Anatomy | None) -> Reading:
    study = Study(path)
    stages = ", ".join(stage.kind for stage in study.stages)
    content = f"{counted(len(study.participants), 'participants')}; stages: {stages}"
    return Reading(content, notes=study.notes + [str(why) for _, why in study.refused.values()])


def _montages(path: Path, _anatomy: Anatomy | None) -> Reading:
    found = Montages.read(path)
    content = f"{counted(len(found.montages), 'montages')} of {len(found.electrodes)} electrodes"
    return Reading(content, "mm, and mA", _HEAD_FRAME)


def _cluster(path: Path, _anatomy: Anatomy | None) -> Reading:
    return Reading(f"a cluster of the kind {cluster_of(path).kind}")


READERS: dict[Role, Callable[[Path, Anatomy | None], Reading]] = {
    "coil": read_coil_file,
    "poses": _poses,
    "cap": _cap,
    "warp": _warp,
    "mask": _mask,
    "tensors": _tensors,
    "currents": _currents,
    "surface": _surface,
    "vertex map": _vertex_map,
    "points": _points,
    "sensors": _sensors,
    "tissue table": _tissue_table,
    "participants": _participants,
    "study": _study,
    "montages": _montages,
    "cluster": _cluster,
}
