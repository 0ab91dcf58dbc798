"""The frames that heads share, as inputs: MNI space, scalp coordinates and the common surface."""

from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from hpcfield.anatomy.coordinates import LANDMARKS
from hpcfield.anatomy.surfaces.closed import Surface
from hpcfield.arrays import Floats, unit
from hpcfield.errors import InputError
from hpcfield.formats.caps import read_cap
from hpcfield.formats.standard_brain import fsaverage
from hpcfield.formats.subject_folder import hemispheres
from hpcfield.formats.surface_mesh import read_surface
from hpcfield.model.heads import HeadInput
from hpcfield.options.inputs import FileInput, Input, file_checksum, json_checksum


class Registration(Input):
    """How MNI space is carried to a head: by its warp, or else by a fit of the template."""

    head: HeadInput
    warp: FileInput | None = None

    def fingerprint(self) -> str:
        """Return a checksum of the warp, or of the geometry that the template is fitted to."""
        if self.warp:
            return self.warp.fingerprint()
        return json_checksum(self.head.shape_fingerprint())

    @property
    def method(self) -> str:
        """The method, as results name it."""
        return "warp" if self.warp else "affine fit (approximate)"


class Landmarks(Input):
    """The landmarks of a cap that has all four, or else those of the template."""

    registration: Registration
    cap: FileInput | None = None

    def given(self) -> Floats | None:
        """Return the cap's landmarks, (4, 3), if it has them."""
        return _landmarks_in(self.cap.path, self.cap.fingerprint()) if self.cap else None

    def fingerprint(self) -> str:
        """Return a checksum of the given landmarks, or of the registration."""
        given = self.given()
        return self.registration.fingerprint() if given is None else json_checksum(given.tolist())


@lru_cache(maxsize=8)
def _landmarks_in(path: Path, _checksum: str) -> Floats | None:
    cap = read_cap(path)
    names = [name.lower() for name in LANDMARKS]
    return np.array([cap[name] for name in names]) if set(names) <= cap.keys() else None


class CentralSurface(Input):
    """The middle of the cortex, left and then right, and their registered spheres if wanted."""

    central: tuple[Path, Path]
    spheres: tuple[Path, Path] | None = None

    @classmethod
    def of(cls, head: HeadInput, *, with_spheres: bool = False) -> Self | None:
        """Describe the surfaces of a head's SimNIBS folder, if it has them."""
        central = hemispheres(Path(head.source), "central")
        spheres = hemispheres(Path(head.source), "sphere") if with_spheres else None
        return cls(central=central, spheres=spheres) if central else None

    def fingerprint(self) -> str:
        """Return a checksum of all the files."""
        return json_checksum([file_checksum(path) for path in self.central + (self.spheres or ())])

    def load(self) -> Surface:
        """Read both hemispheres as one surface."""
        left, right = map(read_surface, self.central)
        faces = np.vstack([left.faces, right.faces + len(left.vertices)])
        return Surface(np.vstack([left.vertices, right.vertices]), faces)

    def on_fsaverage(self, values: Floats) -> Floats:
        """Carry values at the vertices to fsaverage5, as means of the three nearest."""
        parts = []
        first_vertex = 0
        for central, sphere, common in zip(
            self.central, self.spheres or (), fsaverage("sphere"), strict=True
        ):
            vertices = read_surface(sphere).vertices
            if len(vertices) != len(read_surface(central).vertices):
                raise InputError(
                    f"{sphere}: it has other vertices than {central.name}. Give both from one run."
                )
            distances, nearest = KDTree(unit(vertices)).query(unit(common.vertices), 3)
            weights = 1 / (distances + 1e-9)
            parts.append(np.average(values[first_vertex + nearest], axis=1, weights=weights))
            first_vertex += len(vertices)
        return np.concatenate(parts)
