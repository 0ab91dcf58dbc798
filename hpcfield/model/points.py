"""The points at which a field is wanted: a file's, those of a part of the head, or the default."""

import os
import re
from pathlib import Path

import numpy as np

from hpcfield.anatomy.cortex import Cortex
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.points import DEFAULT_POINTS
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.sampling import beside, mid_surface, tissue_surface
from hpcfield.anatomy.tissues import tissue_tag
from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.points import count_points, is_array, read_points
from hpcfield.kernels.threads import meanwhile
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.frames import CentralSurface
from hpcfield.model.heads import AnyHead, HeadInput
from hpcfield.options.inputs import FileInput, Input
from hpcfield.store import targeting
from hpcfield.store.layout import Variable

_NAMED = re.compile(r"elements|cortex|(inside|outside|between):.*")
_CORTEX = "cortex"


class SurfacePoints(Input):
    """Points that are named by a part of the head, as in "elements" or "inside:1+2"."""

    text: str
    central: CentralSurface | None = None  # the head's own, if the points are "cortex"

    def fingerprint(self) -> str:
        """Return the name, with the checksum of the surface that it stands for."""
        return f"{self.text} {self.central.fingerprint()}" if self.central else self.text

    def in_head(self, head: AnyHead) -> Floats:
        """Find the points in a head."""
        if self.text == "elements":
            if not isinstance(head, Head):
                raise InputError("a head of surfaces has no elements. Name other points.")
            first, second, third, fourth = (head.nodes[corner] for corner in head.tets.T)
            return (first + second + third + fourth) / 4
        side, _, names = self.text.partition(":")
        with errors_at(f"points '{self.text}'"):
            surfaces = [_named_surface(head, name.strip()) for name in names.split(",")]
            if len(surfaces) != (2 if side == "between" else 1):
                raise InputError("name one surface, or two with a comma after 'between:'.")
        if side == "between":
            return mid_surface(*surfaces).corners.mean(axis=1)
        return beside(surfaces[0], "inside" if side == "inside" else "outside")


PointsInput = FileInput | SurfacePoints | CentralSurface | None  # None is all of grey matter


def points_input(
    given: str | os.PathLike[str] | None, head: HeadInput, base: Path = Path()
) -> PointsInput:
    """Describe the points that a user names; by default, the head's central surface if any."""
    if given is None:
        return CentralSurface.own(head)
    if os.fspath(given) == _CORTEX:
        return SurfacePoints(text=_CORTEX, central=CentralSurface.own(head))
    if _NAMED.fullmatch(os.fspath(given)):
        return SurfacePoints(text=os.fspath(given))
    return FileInput.of(given, base)


def estimate_points(points: PointsInput) -> int:
    """Estimate how many points there are, without reading the head."""
    return count_points(points.path) if isinstance(points, FileInput) else DEFAULT_POINTS


def checked_points(points: PointsInput, anatomy: Anatomy) -> tuple[Floats, list[str]]:
    """Return the points, (n, 3), and a warning if some lie outside the head."""
    if isinstance(points, FileInput):
        name = str(points.path)
        positions = _read_with_head(points.path, anatomy)
    elif points is None:
        return anatomy.default_points(), []
    elif cortex := _cortex_of(points, anatomy):
        name = points.name if isinstance(points, CentralSurface) else _CORTEX
        positions = anatomy.in_grey_matter(cortex.vertices)
    else:
        assert isinstance(points, SurfacePoints)
        name = points.text
        head = anatomy.head
        with errors_at(anatomy.source.source):
            positions = points.in_head(head)
    head = anatomy.head
    outside = np.flatnonzero(~head.contains(positions))
    if len(outside) == len(positions):
        low = np.round(head.scalp.vertices.min(axis=0) / MM).tolist()
        high = np.round(head.scalp.vertices.max(axis=0) / MM).tolist()
        raise InputError(
            f"{name}: every point is outside the head, which spans {low} to {high} mm. Give "
            "millimetres in the frame of the mesh."
        )
    if not len(outside):
        return positions, []
    return positions, [
        f"{name}: {len(outside)} of {len(positions)} points are outside the head, first point "
        f"{outside[0] + 1}. Their field is NaN."
    ]


def _read_with_head(path: Path, anatomy: Anatomy) -> Floats:
    """Read points. A table of them takes long enough to be read while the head is."""
    if is_array(path):
        return read_points(path)
    _, positions = meanwhile(lambda: anatomy.head, lambda: read_points(path))
    return positions


def names_cortex(points: object) -> bool:
    """Tell whether the user asked for the points "cortex"."""
    return isinstance(points, SurfacePoints) and points.text == _CORTEX


def area_variables(points: PointsInput, anatomy: Anatomy) -> dict[str, Variable]:
    """Describe the area that each point stands for, if the points are those of the cortex."""
    cortex = _cortex_of(points, anatomy)
    return targeting.area_variables(cortex.areas) if cortex else {}


def _cortex_of(points: PointsInput, anatomy: Anatomy) -> Cortex | None:
    if isinstance(points, CentralSurface):
        return anatomy.cortex(points)
    if isinstance(points, SurfacePoints) and names_cortex(points):
        return anatomy.cortex(points.central)
    return None


def _named_surface(head: AnyHead, name: str) -> Surface:
    if isinstance(head, Head):
        return tissue_surface(head, [tissue_tag(tissue) for tissue in name.split("+")])
    return head.surface(name)
