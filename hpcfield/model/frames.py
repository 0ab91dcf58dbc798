"""The frames that heads share, as inputs: MNI space, scalp coordinates and the common surface."""

from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from hpcfield.anatomy.average_head import SmoothWarp
from hpcfield.anatomy.coordinates import LANDMARKS, estimated_landmarks
from hpcfield.anatomy.cortex import Cortex
from hpcfield.anatomy.registration import MniMap
from hpcfield.arrays import Floats
from hpcfield.errors import InputError
from hpcfield.formats.caps import read_cap
from hpcfield.formats.standard_brain import fsaverage_cortex
from hpcfield.formats.subject_folder import hemispheres
from hpcfield.formats.surface_mesh import read_surface
from hpcfield.formats.vertex_maps.patches import read_sphere
from hpcfield.model.heads import HeadInput, average_seed
from hpcfield.options.inputs import FileInput, Input, file_checksum, json_checksum


class Registration(Input):
    """How MNI space is carried to a head: by its warp, or else by a fit of the template."""

    never_keyed = frozenset({"store"})
    head: HeadInput
    warp: FileInput | None = None
    deformable: bool = False  # whether that fit goes on from an affine map to a warp
    store: Path | None = None  # which keeps a deformable fit

    @classmethod
    def of(
        cls, head: HeadInput, warp: FileInput | None, method: str, store: Path | None = None
    ) -> Self:
        """Describe a user's choice of "affine" or "deformable". A head's own warp comes first."""
        registration = cls(head=head, warp=warp, store=store)
        return registration.made_deformable() if method == "deformable" else registration

    def made_deformable(self) -> Self:
        """Return the deformable registration in place of an affine fit."""
        return self.model_copy(update={"deformable": True}) if self.is_affine else self

    @property
    def is_affine(self) -> bool:
        """Whether there is only the approximate affine fit."""
        return not (self.warp or self.deformable or self.head.is_average)

    def fingerprint(self) -> str:
        """Return a checksum of the warp, or of the geometry that the template is fitted to."""
        if self.warp:
            return self.warp.fingerprint()
        shape = self.head.shape_fingerprint()
        return json_checksum([shape, "deformable"] if self.deformable else shape)

    @property
    def method(self) -> str:
        """The method, as results name it."""
        if self.is_affine:
            return "affine fit (approximate)"
        return "deformable fit" if self.deformable else "warp"


class Landmarks(Input):
    """The landmarks of a cap that has all four, or else those of the template."""

    registration: Registration
    cap: FileInput | None = None

    def given(self) -> Floats | None:
        """Return the landmarks, (4, 3), of the cap or of a built-in head, if there are any."""
        in_cap = _landmarks_in(self.cap.path, self.cap.fingerprint()) if self.cap else None
        head = self.registration.head
        if in_cap is None and head.is_average:
            in_mni = estimated_landmarks(MniMap(np.eye(4)))
            return SmoothWarp.seeded(average_seed(head.source))(in_mni)
        return in_cap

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

    central: tuple[Path, ...] = ()
    spheres: tuple[Path, Path] | None = None
    builtin: str | None = None  # in place of files, the name of a built-in head

    @classmethod
    def own(cls, head: HeadInput, *, with_spheres: bool = False) -> Self | None:
        """Describe the surfaces of a built-in head or of a SimNIBS folder, if it has them."""
        if head.is_average:
            return cls(builtin=head.source)
        return cls.of(head, with_spheres=with_spheres)

    @classmethod
    def of(cls, head: HeadInput, *, with_spheres: bool = False) -> Self | None:
        """Describe the files of the surfaces in a head's SimNIBS folder, if it has them."""
        central = hemispheres(Path(head.source), "central")
        spheres = hemispheres(Path(head.source), "sphere") if with_spheres else None
        return cls(central=central, spheres=spheres) if central else None

    @property
    def name(self) -> str:
        """What messages call the surface."""
        return (
            f"{self.central[0]} and {self.central[1].name}" if self.central else str(self.builtin)
        )

    @property
    def has_spheres(self) -> bool:
        """Whether the surface is registered to fsaverage."""
        return bool(self.spheres or self.builtin)

    def fingerprint(self) -> str:
        """Return a checksum of all the files."""
        if self.builtin:
            return json_checksum(self.builtin)
        return json_checksum([file_checksum(path) for path in self.central + (self.spheres or ())])

    def load(self) -> Cortex:
        """Read both hemispheres as one cortex."""
        if self.builtin:
            return fsaverage_cortex(average_seed(self.builtin))
        central = [read_surface(path, scanner_ras=False) for path in self.central]
        if self.spheres is None:
            return Cortex.of_hemispheres(central)
        spheres = [read_sphere(path) for path in self.spheres]
        for side, sphere in enumerate(spheres):
            if len(sphere.vertices) != len(central[side].vertices):
                raise InputError(
                    f"{self.spheres[side]}: it has other vertices than {self.central[side].name}. "
                    "Give both from one run."
                )
        return Cortex.of_hemispheres(central, spheres)


class CortexSource(Input):
    """Where a head's mid-cortical surface comes from: its central surface, or else its tissues."""

    head: HeadInput
    central: CentralSurface | None = None

    def fingerprint(self) -> str:
        """Return a checksum of the head's geometry, and of its central surface."""
        central = self.central.fingerprint() if self.central else None
        return json_checksum([self.head.shape_fingerprint(), central])
