"""Cells and streamlines in one head, and their quasi-potentials."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcfield.analysis.quasipotentials import ROOT, Fibres, quasipotentials
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.regions import Sphere
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.fibres import are_streamlines, read_fibres
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.selection import RegionInput
from hpcfield.options.cells import CellOptions
from hpcfield.options.regions import RegionTable

if TYPE_CHECKING:
    import xarray

_RAY = np.arange(0, 6 * MM, 0.02 * MM)  # from the mid-cortical surface to the pia
_MOST_STRAY = 0.05  # of the compartments, which may lie outside the brain without a warning
_LONG_STEP = 2 * MM
_MILLIVOLT = 1e-3


def fibres_in_head(
    file: Path, site: RegionTable | None, options: CellOptions, anatomy: Anatomy
) -> tuple[Fibres, list[str]]:
    """Read streamlines, or a cell and put it at its site. Also return the warnings."""
    fibres = read_fibres(file)
    notes: list[str] = []
    if are_streamlines(file):
        if site or options != CellOptions():
            raise InputError(f"{file}: streamlines have their place. Leave a cell's site out.")
    elif site is None:
        raise InputError(f"{file}: a cell needs its site in the cortex. Give that as the target.")
    else:
        fibres = _placed(fibres, site, options, anatomy, notes)
    head = anatomy.head
    outside = np.count_nonzero(~head.contains(fibres.positions))
    if outside:
        raise InputError(
            f"{file}: {outside:,} of its {len(fibres.positions):,} points are outside the head. "
            "Give streamlines in this head's frame in mm, and a cell in µm."
        )
    if isinstance(head, Head):
        stray = np.mean(~np.isin(head.tags_at(fibres.positions), (WHITE_MATTER, GREY_MATTER)))
        if stray > _MOST_STRAY:
            notes.append(
                f"{file}: {stray:.0%} of its points lie outside grey and white matter, where the "
                "field differs. Check a cell's depth and axis, or the streamlines' frame."
            )
    children = fibres.parents != ROOT
    steps = fibres.positions[children] - fibres.positions[fibres.parents[children]]
    longest = np.linalg.norm(steps, axis=1).max(initial=0)
    if longest > _LONG_STEP:
        notes.append(
            f"{file}: some of its points are {longest / MM:.1f} mm apart, and the field between "
            "them is not seen. Resample it in steps of 0.5 mm."
        )
    return fibres, notes


def _placed(
    cell: Fibres, site: RegionTable, options: CellOptions, anatomy: Anatomy, notes: list[str]
) -> Fibres:
    region = RegionInput.of(site, lambda: anatomy.registration)
    locator = region.locator(anatomy, anatomy.scalp)
    sphere, _ = locator.region(region.table, "the cell's site")
    assert isinstance(sphere, Sphere)
    notes += locator.notes
    (soma,) = anatomy.in_grey_matter(sphere.centre[None])
    outwards = -locator.cortex.normals[locator.cortex.tree.query(soma)[1]]
    if options.depth_mm is not None:
        with errors_at(anatomy.source.source):
            pia = _pia_above(soma, outwards, anatomy.tetrahedra("a depth below the pia"))
        soma = pia - options.depth_mm * MM * outwards
    return cell.placed(np.array(options.axis), np.radians(options.turn_deg), soma, outwards)


def _pia_above(start: Floats, outwards: Floats, head: Head) -> Floats:
    ray = start + _RAY[:, None] * outwards
    tags = head.tags_at(ray)
    first = int(np.argmax(tags != GREY_MATTER))
    if tags[first] in (GREY_MATTER, WHITE_MATTER):
        raise InputError(
            "the mesh has no pial surface above the cell's site, as the walls of a sulcus touch "
            "there. Leave the depth out, or take another site."
        )
    return ray[first]


def with_quasipotentials(fields: "xarray.Dataset", fibres: Fibres) -> "xarray.Dataset":
    """Add the quasi-potentials and the tree to the fields at the compartments."""
    values = [quasipotentials(fibres, field) for field in fields["E"].to_numpy().astype(float)]
    roots = fibres.roots()
    assert roots is not None
    parents = np.where(fibres.parents == ROOT, ROOT, fibres.numbers[fibres.parents])
    description = "the quasi-potential, which is zero at each root"
    potentials = (
        ("pose", "point"),
        np.array(values) / _MILLIVOLT,
        {"description": description, "units": "mV"},
    )
    return fields.assign(psi_mv=potentials).assign_coords(
        id=("point", fibres.numbers, {"description": "an SWC sample's number, or the row from 1"}),
        parent=("point", parents, {"description": "the parent's id, or -1 for a root"}),
        fibre=("point", np.unique(roots, return_inverse=True)[1] + 1),
    )
