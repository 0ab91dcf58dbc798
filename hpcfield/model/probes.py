"""The points at which a subject's stimulations are measured: in regions, and all over."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcfield.analysis.pose_figures import CortexSamples
from hpcfield.analysis.regional import Patch
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.spheres import to_template
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import Floats, Ints
from hpcfield.errors import errors_at
from hpcfield.formats.standard_brain import fsaverage, mni_voxels
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.frames import CentralSurface, Registration
from hpcfield.model.regions import Locator, RegionFrames, Samples
from hpcfield.model.selection import RegionInput
from hpcfield.options.inputs import Input, json_checksum
from hpcfield.options.stimulations import MapSpace

ALL_GREY_MATTER = "grey_matter"  # the one region of a study that names none


class Regions(Input):
    """The regions in which one subject's stimulations are measured, without their names."""

    each: tuple[RegionInput, ...]

    def fingerprint(self) -> str:
        """Return a checksum of the regions, and of what they rest on."""
        return json_checksum([region.fingerprint() for region in self.each])


class MapFrames(Input):
    """The spaces to which one subject's fields are carried, and how."""

    spaces: tuple[MapSpace, ...]
    registration: Registration | None  # None if registered spheres are all that is needed

    def fingerprint(self) -> str:
        """Return a checksum of the spaces and of the registration."""
        registration = self.registration.fingerprint() if self.registration else None
        return json_checksum([self.spaces, registration])


def locate_regions(
    regions: Regions,
    names: Sequence[str],
    anatomy: Anatomy,
    basis: tuple[Floats, Floats] | None,
    *,
    by_share: bool,
) -> tuple[list[Patch], list[str]]:
    """Find the regions in a head, or among the points of its basis. Also return the warnings."""
    if not regions.each:
        points = anatomy.default_points()
        weights = np.full(len(points), 1 / len(points))
        return [Patch(points, weights, anatomy.normals_at(points), anatomy.grey_matter_volume)], []
    # Regions in the same frames share their locators, which keep the samples of grey matter.
    locators: dict[str, tuple[Locator, Locator]] = {}
    found = []
    extents = []
    for region, name in zip(regions.each, names, strict=True):
        frames = repr(region.values_of(RegionFrames))
        if frames not in locators:
            scalp = anatomy.scalp
            locators[frames] = region.locator(anatomy, scalp), region.locator(anatomy, scalp, basis)
        in_head, in_basis = locators[frames]
        in_head.notes += region.notes
        with errors_at(anatomy.source.source):
            samples = in_head.samples(region.table, f"the region '{name}'")
            extents.append(_extent(samples, in_head, anatomy))
            if basis:
                samples = in_basis.samples(region.table, f"the region '{name}' in the basis")
            elif by_share:
                samples = in_head.samples(region.table, f"the region '{name}'", by_share=True)
        found.append(samples)
    parts = zip(regions.each, found, _normals(found, anatomy), extents, strict=True)
    patches = [
        Patch(each.points, each.weights, normals, extent, region.table.on == "surface", each.region)
        for region, each, normals, extent in parts
    ]
    notes = (note for in_head, _ in locators.values() for note in in_head.notes)
    return patches, list(dict.fromkeys(notes))


def _extent(samples: Samples, locator: Locator, anatomy: Anatomy) -> float:
    """Return a region's area or volume, in which its most heavily weighted part counts fully."""
    if samples.normals is not None:
        sizes = locator.cortex.areas
    elif isinstance(anatomy.head, Head):
        sizes = locator.grey_matter[1]
    else:
        return np.nan
    return float(np.min(sizes[samples.rows] / samples.weights))


def _normals(regions: Sequence[Samples], anatomy: Anatomy) -> list[Floats]:
    """Return each region's normals. Those in the volume are found together, which is quicker."""
    lacking = [samples.points for samples in regions if samples.normals is None]
    ends = np.cumsum([len(points) for points in lacking])
    found = iter(np.split(anatomy.normals_at(np.vstack(lacking)), ends) if lacking else ())
    return [next(found) if samples.normals is None else samples.normals for samples in regions]


@dataclass(frozen=True, eq=False)
class Probes:
    """All places at which one subject's fields are needed.

    Attributes
    ----------
    sheet
        The whole mid-cortical surface, if a region lies on it or it is mapped.
    voxels
        The voxels of MNI space that land in grey matter, if they are mapped.
    voxel_rows
        Their rows among `mni_voxels`.
    """

    regions: list[Patch]
    cortex: CortexSamples
    sheet: Patch | None = None
    voxels: Patch | None = None
    voxel_rows: Ints = field(default_factory=lambda: np.empty(0, int))

    @classmethod
    def of(
        cls,
        regions: list[Patch],
        anatomy: Anatomy,
        central: CentralSurface | None,
        maps: MapFrames | None,
    ) -> "Probes":
        """Add the samples of the whole cortex to a head's regions."""
        spaces = maps.spaces if maps else ()
        samples = anatomy.cortex_samples(central)
        sheet = None
        if "fsaverage5" in spaces or any(region.on_surface for region in regions):
            cortex = anatomy.cortex(central)
            area = float(cortex.areas.sum())
            points = anatomy.in_grey_matter(cortex.vertices)
            sheet = Patch(points, cortex.areas / area, cortex.normals, area, on_surface=True)
        if not (maps and "mni" in spaces):
            return cls(regions, samples, sheet)
        head = anatomy.tetrahedra("a map in MNI voxels")
        carried = anatomy.mni(maps.registration)(mni_voxels().centres)
        rows = np.flatnonzero(np.isfinite(carried).all(axis=1))
        rows = rows[head.tags_at(carried[rows]) == GREY_MATTER]
        weights = np.full(len(rows), 1 / max(len(rows), 1))
        voxels = Patch(carried[rows], weights, anatomy.normals_at(carried[rows]), np.nan)
        return cls(regions, samples, sheet, voxels, rows)

    @property
    def patches(self) -> list[Patch]:
        """The regions; and then all grey matter, the sheet and the voxels, which may be empty."""
        samples = self.cortex.samples
        nothing = np.empty((0, 3))
        grey_matter = Patch(samples, np.ones(len(samples)), nothing, self.cortex.volume)
        empty = Patch(nothing, np.empty(0), nothing, np.nan)
        return [*self.regions, grey_matter, self.sheet or empty, self.voxels or empty]

    def in_mni(self, at_voxels: Floats) -> Floats:
        """Return values at all of `mni_voxels`; NaN outside this subject's grey matter."""
        values = np.full(len(mni_voxels().centres), np.nan, np.float32)
        values[self.voxel_rows] = at_voxels
        return values


def on_fsaverage(
    on_sheet: Floats, anatomy: Anatomy, central: CentralSurface | None, maps: MapFrames
) -> Floats:
    """Carry values from the mid-cortical surface to fsaverage5, left and then right."""
    cortex = anatomy.cortex(central)
    if cortex.on_sphere is None:
        assert maps.registration
        cortex = anatomy.matched_cortex(central, maps.registration)
    return to_template(cortex, on_sheet, fsaverage("sphere"))
