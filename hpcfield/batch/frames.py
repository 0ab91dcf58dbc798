"""The frames that heads share, as inputs: MNI space, scalp coordinates and the common surface."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy.coordinates import LANDMARKS, ScalpSystem, estimated_landmarks
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.registration import MniMap, fit_template
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import Floats, unit
from hpcfield.batch.cache import kept
from hpcfield.batch.heads import AnyHead, HeadInput
from hpcfield.batch.inputs import FileInput, Input, digest, hashed
from hpcfield.errors import InputError, located
from hpcfield.formats.caps import read_cap
from hpcfield.formats.images import read_warp
from hpcfield.formats.sites import SiteFinder
from hpcfield.formats.standard_brain import fsaverage, mni_template
from hpcfield.formats.subject_folder import hemispheres
from hpcfield.formats.surface_mesh import read_surface


class Registration(Input):
    head: HeadInput
    warp: FileInput | None = None

    def fingerprint(self) -> str:
        return self.warp.fingerprint() if self.warp else hashed(self.head.shape_fingerprint())

    @property
    def method(self) -> str:
        return "warp" if self.warp else "affine fit (approximate)"

    def load(self) -> MniMap:
        def make() -> MniMap:
            if self.warp:
                return read_warp(self.warp.path)
            head = self.head.tetrahedra("without a warp, fitting the MNI template")
            with located(self.head.source):
                return fit_template(head, mni_template())

        return kept("registration", self.fingerprint(), make)


@lru_cache(maxsize=8)
def _landmarks_in(path: Path, _digest: str) -> Floats | None:
    cap, names = read_cap(path), [name.lower() for name in LANDMARKS]
    return np.array([cap[name] for name in names]) if set(names) <= cap.keys() else None


def _brain_middle(head: AnyHead) -> Floats:
    if not isinstance(head, Head):
        return head.brain().vertices.mean(axis=0)
    grey = head.tets[head.tags == GREY_MATTER]
    return (head.nodes[grey[:, 0]] if len(grey) else head.nodes).mean(axis=0)


class Landmarks(Input):
    """Those of a cap that has all four, or else the template's."""

    registration: Registration
    cap: FileInput | None = None

    def given(self) -> Floats | None:
        return _landmarks_in(self.cap.path, self.cap.fingerprint()) if self.cap else None

    def fingerprint(self) -> str:
        given = self.given()
        return self.registration.fingerprint() if given is None else hashed(given.tolist())

    def system(self) -> ScalpSystem:
        head, given = self.registration.head.load(), self.given()
        if given is None or not self.cap:
            return ScalpSystem(head.scalp, estimated_landmarks(self.registration.load()))
        with located(self.cap.path):
            (system := ScalpSystem(head.scalp, given)).check(_brain_middle(head))
        return system


class CentralSurface(Input):
    """The middle of the cortex, left and then right, and their registered spheres if wanted."""

    central: tuple[Path, Path]
    spheres: tuple[Path, Path] | None = None

    @classmethod
    def of(cls, head: HeadInput, *, spheres: bool = False) -> Self | None:
        central = hemispheres(Path(head.source), "central")
        registered = hemispheres(Path(head.source), "sphere") if spheres else None
        return cls(central=central, spheres=registered) if central else None

    def fingerprint(self) -> str:
        return hashed([digest(path) for path in self.central + (self.spheres or ())])

    @property
    def text(self) -> str:
        return f"{self.central[0]} and {self.central[1].name}"

    def load(self) -> Surface:
        left, right = map(read_surface, self.central)
        faces = np.vstack([left.faces, right.faces + len(left.vertices)])
        return Surface(np.vstack([left.vertices, right.vertices]), faces)

    def in_head(self, _: AnyHead) -> Floats:
        return self.load().vertices

    def on_fsaverage(self, values: Floats) -> Floats:
        """Values at the vertices, as means of the three nearest to each vertex of fsaverage5."""
        parts, first = [], 0
        for central, path, common in zip(
            self.central, self.spheres or (), fsaverage("sphere"), strict=True
        ):
            own = read_surface(path).vertices
            if len(own) != len(read_surface(central).vertices):
                raise InputError(
                    f"{path}: it has other vertices than {central.name}. Give both from one run."
                )
            apart, rows = KDTree(unit(own)).query(unit(common.vertices), 3)
            parts.append(np.average(values[first + rows], axis=1, weights=1 / (apart + 1e-9)))
            first += len(own)
        return np.concatenate(parts)


def site_finder(head: Callable[[], HeadInput], cap: FileInput | None) -> SiteFinder:
    """The head is asked for only if a table names sites that the cap lacks."""
    return SiteFinder(
        cap.path if cap else None,
        lambda: Landmarks(registration=Registration(head=head()), cap=cap).system(),
    )
