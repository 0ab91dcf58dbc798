"""A head in memory, with its cap and warp, and all that derives from them without a solve."""

import numpy as np

from hpcfield.analysis.head_checks import MeshQuality, RegistrationQuality
from hpcfield.analysis.plausibility.caps import cap_doubts
from hpcfield.analysis.plausibility.doubts import Doubt, judged
from hpcfield.analysis.plausibility.layers import Layers
from hpcfield.analysis.plausibility.warps import warp_doubts
from hpcfield.analysis.pose_figures import CortexSamples
from hpcfield.anatomy.average_head import SmoothWarp
from hpcfield.anatomy.coordinates import ScalpSystem, estimated_landmarks
from hpcfield.anatomy.cortex import Cortex, GreyBoundary, estimated_cortex
from hpcfield.anatomy.deformable import deform_template
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.points import DEFAULT_POINTS, grey_matter_points, into_grey_matter
from hpcfield.anatomy.regions import grey_matter
from hpcfield.anatomy.registration import MniMap, fit_template, overlap
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.surfaces.sampling import tissue_surface
from hpcfield.anatomy.tissues import GREY_MATTER, WHITE_MATTER
from hpcfield.arrays import Floats
from hpcfield.bases.huygens import HuygensSurfaces
from hpcfield.cache import LastValue
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.caps import Cap, load_cap
from hpcfield.formats.images import read_warp
from hpcfield.formats.nifti import image_notes
from hpcfield.formats.sites import SiteFinder
from hpcfield.formats.standard_brain import (
    WARP_VOXEL_MM,
    fsaverage_cortex,
    fsaverage_in_mni,
    mni_template,
)
from hpcfield.model.frames import CentralSurface, Landmarks, Registration
from hpcfield.model.heads import AnyHead, HeadInput, average_seed
from hpcfield.options.inputs import FileInput
from hpcfield.store.warps import stored_warp


class _Derived:
    """What is costly to derive from one head, whichever cap and warp go with it."""

    def __init__(self) -> None:
        self.head: LastValue[AnyHead] = LastValue()
        self.layers: LastValue[Layers] = LastValue()
        self.warp_doubts: LastValue[list[Doubt]] = LastValue()
        self.huygens_surfaces: LastValue[HuygensSurfaces] = LastValue()
        self.mesh_quality: LastValue[MeshQuality] = LastValue()
        self.grey_boundary: LastValue[GreyBoundary] = LastValue()
        self.grey_elements: LastValue[tuple[Floats, Floats]] = LastValue()
        self.mni: LastValue[MniMap] = LastValue()
        self.overlap: LastValue[float] = LastValue()
        self.scalp_system: LastValue[ScalpSystem] = LastValue()
        self.deformed: LastValue[MniMap] = LastValue()
        self.cortex: LastValue[Cortex] = LastValue()
        self.matched_cortex: LastValue[Cortex] = LastValue()
        self.cortex_samples: LastValue[CortexSamples] = LastValue()


class Anatomy:
    """One head. Everything is in SI units, is made when it is first asked for, and is kept."""

    def __init__(
        self,
        source: HeadInput,
        cap: FileInput | None = None,
        warp: FileInput | None = None,
        registration: str = "affine",
    ) -> None:
        self.source = source
        self.cap = cap
        self.warp = warp
        self.registration = Registration.of(source, warp, registration)
        self._derived = _Derived()

    def with_files(
        self, source: HeadInput, cap: FileInput | None, warp: FileInput | None
    ) -> "Anatomy":
        """Return the same head, perhaps under another path, with another cap and warp.

        Its own registration is that warp or the affine fit. Give `mni` a deformable one.
        """
        other = Anatomy(source, cap, warp)
        other._derived = self._derived
        return other

    @property
    def head(self) -> AnyHead:
        """The checked mesh or surfaces."""
        return self._derived.head.get(None, self._load)

    @property
    def scalp(self) -> Scalp:
        """The head's outer surface."""
        return self.head.scalp

    @property
    def notes(self) -> list[str]:
        """What the checks of the head found."""
        notes = [f"{self.source.source}: {note}" for note in self.head.notes]
        return notes + self.source.image_notes() + self._tissue_notes(self.head)

    @property
    def grey_matter_volume(self) -> float:
        """The volume of grey matter; NaN for a head of surfaces."""
        head = self.head
        if not isinstance(head, Head):
            return np.nan
        return float(head.volumes(np.flatnonzero(head.tags == GREY_MATTER)).sum())

    def warp_notes(self, warp: FileInput | None) -> list[str]:
        """Check a warp against the brain, and return the warnings."""
        if warp is None:
            return []

        def check() -> list[Doubt]:
            head = self.head if isinstance(self.head, Head) else None
            return warp_doubts(self._read_warp(warp), head, mni_template(), warp.path)

        doubts = self._derived.warp_doubts.get((warp.path, warp.fingerprint()), check)
        return [*image_notes(warp.path), *judged(doubts, self.source.trust)]

    def tetrahedra(self, purpose: str) -> Head:
        """Return the head as a mesh, or say that the purpose needs one."""
        if self.source.is_surfaces or not isinstance(head := self.head, Head):
            raise InputError(
                f"{self.source.source}: {purpose} needs tetrahedra. Give a mesh or labels."
            )
        return head

    def huygens_surfaces(self, scalp: Scalp) -> HuygensSurfaces:
        """Return the surfaces for equivalent currents, round this head's scalp or a stored copy."""
        return self._derived.huygens_surfaces.get(scalp, lambda: HuygensSurfaces.of(scalp))

    def mesh_quality(self) -> MeshQuality:
        """Return the figures by which a reader can judge the mesh."""
        head = self.tetrahedra("judging the mesh")
        return self._derived.mesh_quality.get(None, lambda: MeshQuality.of(head))

    def mni(self, registration: Registration | None = None) -> MniMap:
        """Return the map from MNI space to the head, by its own registration or by another."""
        chosen = registration or self.registration
        if chosen.deformable:
            return self._derived.deformed.get(None, lambda: self._deform(chosen))
        return self._undeformed(chosen.warp)

    def registration_quality(self, registration: Registration) -> RegistrationQuality:
        """Return how well a registration carries the template's brain to the head's."""
        head = self.tetrahedra("judging the registration")
        dice = self._derived.overlap.get(
            registration.fingerprint(),
            lambda: overlap(head, mni_template(), self.mni(registration)),
        )
        return RegistrationQuality(registration.method, dice)

    @property
    def landmarks(self) -> Landmarks:
        """The description of where the landmarks come from."""
        return Landmarks(registration=self.registration, cap=self.cap)

    def scalp_system(self) -> ScalpSystem:
        """Return the scalp coordinates that mean the same on every head."""
        given = self.landmarks.given()
        key = self._warp_key() if given is None else given.tobytes()
        return self._derived.scalp_system.get(key, lambda: self._measure_scalp(given))

    def site_finder(self) -> SiteFinder:
        """Return what turns electrodes' names and scalp coordinates into positions."""
        t1 = self.source.folder_file("t1")
        return SiteFinder(
            cap=self.cap.path if self.cap else None,
            measure=self.scalp_system,
            scalp=lambda: self.scalp,
            mni=self.mni,
            t1=t1.path if t1 else None,
        )

    def read_cap(self) -> Cap | None:
        """Read the cap, if there is one."""
        t1 = self.source.folder_file("t1")
        return load_cap(self.cap.path, t1.path if t1 else None) if self.cap else None

    def cap_notes(self) -> list[str]:
        """Check the cap against the scalp, and return the warnings."""
        cap = self.read_cap()
        if cap is None or self.cap is None:
            return []
        return cap.notes + judged(cap_doubts(cap.electrodes, self.scalp, self.cap.path))

    def default_points(self) -> Floats:
        """Return points that each stand for the same volume of grey matter."""
        head = self.head
        if not isinstance(head, Head):
            return head.default_points(DEFAULT_POINTS)
        with errors_at(self.source.source):
            return grey_matter_points(head)

    def normals_at(self, points: Floats) -> Floats:
        """Return the inward cortical normals at points; NaN for a head of surfaces."""
        head = self.head
        if not isinstance(head, Head):
            return np.full(points.shape, np.nan)
        return self._derived.grey_boundary.get(None, lambda: GreyBoundary(head)).normals_at(points)

    def grey_elements(self) -> tuple[Floats, Floats]:
        """Return the centroids and the volumes of a mesh's elements of grey matter."""
        head = self.tetrahedra("listing the elements")
        return self._derived.grey_elements.get(None, lambda: grey_matter(head))

    def cortex(self, central: CentralSurface | None) -> Cortex:
        """Return the mid-cortical surface: the given one, or else one found from the tissues."""
        if central:
            return self._derived.cortex.get(central.fingerprint(), central.load)
        return self._derived.cortex.get(None, lambda: estimated_cortex(self.head))

    def matched_cortex(self, central: CentralSurface | None, registration: Registration) -> Cortex:
        """Return that surface with places on fsaverage's sphere, which a registration gives it."""

        def match() -> Cortex:
            carried = self.mni(registration)(fsaverage_in_mni())
            return self.cortex(central).matched(fsaverage_cortex(), carried)

        key = (central.fingerprint() if central else None, registration.fingerprint())
        return self._derived.matched_cortex.get(key, match)

    def in_grey_matter(self, vertices: Floats) -> Floats:
        """Return the points from which vertices of the cortex take their field."""
        head = self.head
        return into_grey_matter(head, vertices) if isinstance(head, Head) else vertices

    def cortex_samples(self, central: CentralSurface | None) -> CortexSamples:
        """Return samples of grey matter, with its central surface or else its outer one."""
        key = central.fingerprint() if central else None
        return self._derived.cortex_samples.get(key, lambda: self._sample_cortex(central))

    def _load(self) -> AnyHead:
        labels = self.source.labels
        if labels and not labels.store:  # With a store, its job has checked them.
            self.source.refuse_impossible_labels()
        head = self.source.load()
        self._tissue_notes(head)
        return head

    def _tissue_notes(self, head: AnyHead) -> list[str]:
        if not isinstance(head, Head):
            return []  # Surfaces come with their conductivities, and have no tags.
        layers = self._derived.layers.get(None, lambda: Layers.of_mesh(head))
        return judged(self.source.tissue_doubts(layers), self.source.trust)

    def _read_warp(self, warp: FileInput) -> MniMap:
        return self._derived.mni.get(warp.fingerprint(), lambda: read_warp(warp.path))

    def _warp_key(self) -> str | None:
        return self.warp.fingerprint() if self.warp else None

    def _undeformed(self, warp: FileInput | None) -> MniMap:
        """Return a given or built-in warp, or else the affine fit."""
        if warp:
            self.warp_notes(warp)  # which refuses an impossible one
            return self._read_warp(warp)
        return self._derived.mni.get(None, self._register)

    def _register(self) -> MniMap:
        if self.source.is_average:
            return MniMap.of_warp(SmoothWarp.seeded(average_seed(self.source.source)).sampled())
        head = self.tetrahedra("without a warp, fitting the MNI template")
        with errors_at(self.source.source):
            return fit_template(head, mni_template())

    def _deform(self, registration: Registration) -> MniMap:
        if registration.store and (
            stored := stored_warp(registration.store, registration.fingerprint())
        ):
            return stored
        affine = self._undeformed(None)
        head = self.tetrahedra("fitting the MNI template")
        return deform_template(head, mni_template(WARP_VOXEL_MM), affine)

    def _measure_scalp(self, landmarks: Floats | None) -> ScalpSystem:
        if landmarks is None:
            return ScalpSystem(self.scalp, estimated_landmarks(self._undeformed(self.warp)))
        system = ScalpSystem(self.scalp, landmarks)
        with errors_at(self.cap.path if self.cap else self.source.source):
            system.check(_middle_of_brain(self.head))
        return system

    def _sample_cortex(self, central: CentralSurface | None) -> CortexSamples:
        head = self.head
        samples = self.default_points()
        volume = self.grey_matter_volume
        at_vertices = None
        if central:
            surface = self.cortex(central).surface
            at_vertices = self.in_grey_matter(surface.vertices)
        elif isinstance(head, Head):
            surface = tissue_surface(head, [WHITE_MATTER, GREY_MATTER])
        else:
            surface = head.brain()
        cortex = CortexSamples(samples, volume, surface, at_vertices)
        if isinstance(head, Head):
            head.holders.keep(cortex.points)  # The field of every target is asked for at them.
        return cortex


def _middle_of_brain(head: AnyHead) -> Floats:
    if not isinstance(head, Head):
        return head.brain().vertices.mean(axis=0)
    grey = head.tets[head.tags == GREY_MATTER]
    nodes = head.nodes[grey[:, 0]] if len(grey) else head.nodes
    return nodes.mean(axis=0)
