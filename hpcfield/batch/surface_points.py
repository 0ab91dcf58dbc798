"""Points that are named by a part of the head, as in "elements" or "inside:1+2"."""

import os
import re
from pathlib import Path

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.surfaces.sampling import beside, mid_surface, tissue_surface
from hpcfield.anatomy.tissues import tissue_tag
from hpcfield.arrays import Floats
from hpcfield.batch.frames import CentralSurface
from hpcfield.batch.heads import AnyHead, HeadInput
from hpcfield.batch.inputs import FileInput, Input
from hpcfield.errors import InputError, located

_NAMED = re.compile(r"elements|(inside|outside|between):.*")


class SurfacePoints(Input):
    text: str

    def fingerprint(self) -> str:
        return self.text

    def in_head(self, head: AnyHead) -> Floats:
        if self.text == "elements":
            if not isinstance(head, Head):
                raise InputError("a head of surfaces has no elements. Name other points.")
            return sum(head.nodes[corner] for corner in head.tets.T) / 4  # type: ignore[return-value]
        side, _, names = self.text.partition(":")
        with located(f"points '{self.text}'"):
            surfaces = [_surface(head, name.strip()) for name in names.split(",")]
            if len(surfaces) != 1 + (side == "between"):
                raise InputError("name one surface, or two with a comma after 'between:'.")
        if side == "between":
            return mid_surface(*surfaces).corners.mean(axis=1)
        return beside(surfaces[0], "inside" if side == "inside" else "outside")


def _surface(head: AnyHead, name: str) -> Surface:
    if isinstance(head, Head):
        return tissue_surface(head, [tissue_tag(tissue) for tissue in name.split("+")])
    return head.surface(name)


def points_input(
    given: str | os.PathLike[str] | None, head: HeadInput, base: Path = Path()
) -> FileInput | SurfacePoints | CentralSurface | None:
    if given is None:
        return CentralSurface.of(head)
    if _NAMED.fullmatch(os.fspath(given)):
        return SurfacePoints(text=os.fspath(given))
    return FileInput.of(given, base)
