"""From a region as a user gives it to weighted samples of one head's grey matter.

`RegionFrames` says what that takes besides the region itself, and counts in a store's key.
`Locator` does the work, on a head or on the points of a basis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcfield.analysis.plausibility.doubts import judged
from hpcfield.analysis.plausibility.regions import region_doubts
from hpcfield.anatomy import gyri, spheres
from hpcfield.anatomy.cortex import Cortex
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.parcels import NO_PARCEL, Parcels, ParcelShares, largest_cluster
from hpcfield.anatomy.regions import (
    Combination,
    Mask,
    Patch,
    Region,
    Sphere,
    select,
    select_elements,
)
from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.scalp import Scalp
from hpcfield.anatomy.shares import samples_by_share
from hpcfield.arrays import MM, Floats, Ints
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.atlases import numbered_parcels, read_signed_map, read_volume_atlas
from hpcfield.formats.label_names import label_numbers
from hpcfield.formats.nifti import read_mask
from hpcfield.formats.standard_brain import fsaverage_cortex
from hpcfield.formats.vertex_maps.patches import SurfaceFile
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.basis_points import BASIS_REACH, stand_ins
from hpcfield.model.frames import CentralSurface, CortexSource, Registration
from hpcfield.model.heads import HeadInput
from hpcfield.model.shape_files import ON_SPHERES, check_shape, is_on_surface, surface_file
from hpcfield.options.inputs import Input
from hpcfield.options.regions import (
    LargestCluster,
    MapFile,
    RegionTable,
    Shape,
    SignedMap,
    Space,
)

_SURFACE_SAMPLES = 600_000  # about one per cubic millimetre of grey matter
APPROXIMATE = (
    "Without a warp, MNI space comes from an affine fit of the template to the brain. That is "
    "approximate: a target may lie on a neighbouring gyrus. For a closer fit, give "
    '--registration deformable, or registration = "deformable" under [cohort] or in Python.'
)


class RegionFrames(Input):
    """The registration and the cortex on which some regions rest, where they do."""

    space: Space | None = None  # by default MNI space if there is a registration
    registration: Registration | None = None
    cortex: CortexSource | None = None

    @property
    def default_space(self) -> Space:
        """The space of the regions that name none."""
        return self.space or ("mni" if self.registration else "subject")

    @property
    def notes(self) -> list[str]:
        """The warning, if these regions rest on an affine fit."""
        return [APPROXIMATE] if self.registration and self.registration.is_affine else []

    @property
    def needed_head(self) -> HeadInput | None:
        """The head, if these regions cannot be found among a basis's points without it."""
        frame = self.registration or self.cortex
        return frame.head if frame else None

    def locator(
        self, anatomy: Anatomy | None, scalp: Scalp, basis: tuple[Floats, Floats] | None = None
    ) -> "Locator":
        """Return a `Locator` that starts with the warnings about these frames and their warp."""
        locator = Locator(self, anatomy, scalp, basis)
        locator.notes += self.notes
        if anatomy and self.registration:
            locator.notes += anatomy.warp_notes(self.registration.warp)
        return locator


def frames_for(
    regions: Sequence[RegionTable],
    space: Space,
    chosen: Callable[[], Registration],
    *,
    maps: Sequence[MapFile] = (),
    needs_cortex: bool = False,
    needs_mni: bool = False,
) -> dict[str, Any]:
    """Check regions' files, and return the fields of the `RegionFrames` that they need.

    `space` is that of the regions that name none. `chosen` gives the user's registration and
    with it the head, which is asked for only if a region needs it. A surface atlas on a head
    without spheres makes the registration deformable.
    """
    shapes = [pair for region in regions for pair in region.shapes(space)]
    shapes += [(each.shape, each.space or space) for each in maps]
    on_spheres = any(own_space in ON_SPHERES for _, own_space in shapes)
    needs_cortex |= on_spheres or any(region.on == "surface" for region in regions)
    needs_cortex |= any(shape.snap or is_on_surface(shape) for shape, _ in shapes)
    central = CentralSurface.own(chosen().head, with_spheres=on_spheres) if needs_cortex else None
    for shape, own_space in shapes:
        check_shape(shape, own_space, central)
    by_registration = on_spheres and not (central and central.has_spheres)
    registration = None
    if by_registration:
        registration = chosen().made_deformable()
    elif needs_mni or any(own_space == "mni" for _, own_space in shapes):
        registration = chosen()
    return {
        "space": None if space == ("mni" if registration else "subject") else space,
        "registration": registration,
        "cortex": CortexSource(head=chosen().head, central=central) if needs_cortex else None,
    }


@dataclass(frozen=True, eq=False)
class Samples:
    """A region's points in grey matter, with weights that sum to one."""

    points: Floats  # (n, 3), m
    weights: Floats  # (n,): by volume, or by area on the surface
    rows: Ints  # (n,): of the elements, of the basis's points, or of the cortex's vertices
    normals: Floats | None = None  # (n, 3), inwards, if the samples are vertices
    moved: float | None = None  # how far the first snapped centre was moved
    region: Region | None = None  # its shape, if whole elements or a basis's points stand for it

    @property
    def centre(self) -> Floats:
        """The weighted mean of the points."""
        return self.weights @ self.points


class Locator:
    """Finds regions in one head. Everything is made when a region first needs it.

    With `basis`, the points and the volume or area that each stands for, the samples are among
    those points, and the head may be absent unless the frames need it. `notes` gathers the
    warnings about the regions found so far.
    """

    def __init__(
        self,
        frames: RegionFrames,
        anatomy: Anatomy | None,
        scalp: Scalp,
        basis: tuple[Floats, Floats] | None = None,
    ) -> None:
        self._frames = frames
        self._given_anatomy = anatomy
        self._scalp = scalp
        self._basis = basis
        self.notes: list[str] = []

    @property
    def mni(self) -> MniMap:
        """The map from MNI space to the head."""
        return self._anatomy.mni(self._frames.registration)

    @cached_property
    def cortex(self) -> Cortex:
        """The mid-cortical surface."""
        assert self._frames.cortex
        return self._anatomy.cortex(self._frames.cortex.central)

    @cached_property
    def grey_matter(self) -> tuple[Floats, Floats]:
        """Samples of all grey matter, and how much each stands for."""
        if self._basis:
            return self._basis
        head = self._anatomy.head
        if isinstance(head, Head):
            return self._anatomy.grey_elements()
        points = head.default_points(_SURFACE_SAMPLES)
        return points, np.ones(len(points))

    def region(self, table: RegionTable, role: str) -> tuple[Region, float | None]:
        """Return a region's shape in the head, and how far its first snapped centre was moved."""
        space = table.space or self._frames.default_space
        region, moved = self._region(table, space, role)
        for operation, part in table.parts():
            other, other_moved = self._region(part, part.space or space, role)
            if moved is None:
                moved = other_moved
            region = Combination(operation, region, other)
        if table.largest_cluster:
            return self._round_cluster(region, table.largest_cluster, space), None
        return region, moved

    def values(self, signed: SignedMap, points: Floats, space: Space | None = None) -> Floats:
        """Return a map's values at points, with the wanted ones positive and zero for none."""
        space = signed.space or space or self._frames.default_space
        if is_on_surface(signed.shape):
            file = surface_file(signed.shape, space, self._cortex_for(space))
            return signed.factor * self._from_surface(file, space, points)
        return signed.factor * self._in_head(read_signed_map(signed.file[0]), space).weights(points)

    def parcels(self, atlas: MapFile, points: Floats) -> Parcels:
        """Return the parcel of each point."""
        space = atlas.space or self._frames.default_space
        if is_on_surface(atlas.shape):
            file = surface_file(atlas.shape, space, self._cortex_for(space))
            file, names = numbered_parcels(file)
            numbers = self._from_surface(file, space, points)
        else:
            volume, names = read_volume_atlas(atlas.file[0])
            numbers = self._in_head(volume, space).weights(points)
        if not numbers.any():
            raise InputError(
                f"{atlas.file[0]}: none of its parcels holds grey matter. Check its space."
            )
        return Parcels(names, np.rint(numbers).astype(int) - 1)

    def parcel_shares(self, atlas: MapFile, among_points: Parcels) -> ParcelShares:
        """Return what each of the basis's points counts in each parcel, as `samples` would.

        `among_points` are the `parcels` of those points.
        """
        assert self._basis
        if is_on_surface(atlas.shape) and isinstance(self._anatomy.head, Head):
            centroids, volumes = self._anatomy.grey_elements()
            labels = self.parcels(atlas, centroids).labels
            inside = labels != NO_PARCEL
            if found := stand_ins(self._basis, centroids[inside], volumes[inside]):
                return ParcelShares.of(Parcels(among_points.names, labels[inside]), *found)
        points, weights = self._basis
        return ParcelShares.of(among_points, np.arange(len(points)), weights)

    def samples(self, table: RegionTable, role: str, *, by_share: bool = False) -> Samples:
        """Sample a region. Errors call it by its file, or else by its role.

        An element counts wholly or not at all, by its centroid. With `by_share`, it has several
        samples and counts by its share inside; the rows then only number the samples.
        """
        region, moved = self.region(table, role)
        place = table.masks[0] if table.masks else role
        with errors_at(place):
            if table.on == "surface":
                samples = self._on_surface(region, moved)
            else:
                samples = self._in_volume(region, moved, by_share)
        probes = region.probes()
        probes = probes[np.isfinite(probes).all(axis=1)]
        if isinstance(region, Combination):
            probes = probes[region.weights(probes) > 0]
        points, volumes = self.grey_matter
        self.notes += judged(region_doubts(probes, points[volumes > 0], self._scalp, place))
        return samples

    def nearest_wall(self, centre: Floats) -> gyri.Wall | None:
        """Find the sulcal wall that is nearest to a point."""
        forwards = np.array([0.0, 1.0, 0.0])
        if self._frames.registration:
            forwards = self.mni.affine[:3, :3] @ forwards
        return gyri.nearest_wall(self.cortex, self._scalp, centre, forwards)

    @property
    def _anatomy(self) -> Anatomy:
        assert self._given_anatomy, "these frames need the head"
        return self._given_anatomy

    @property
    def _registered_cortex(self) -> Cortex:
        if self.cortex.on_sphere is not None:
            return self.cortex
        assert self._frames.cortex and self._frames.registration
        return self._anatomy.matched_cortex(self._frames.cortex.central, self._frames.registration)

    def _region(self, shape: Shape, space: Space, role: str) -> tuple[Region, float | None]:
        """Return a shape in the head, and how far its centre was snapped."""
        moved = None
        if shape.centre_mm is None:
            region = self._mask(shape, space)
        else:
            with errors_at(role):
                given = self._centre(np.array(shape.centre_mm) * MM, space)
                centre = self._snapped(given, shape.snap)
            region = Sphere(centre, shape.radius_mm * MM)
            moved = float(np.linalg.norm(centre - given)) if shape.snap else None
        return region, moved

    def _mask(self, shape: Shape, space: Space) -> Region:
        if is_on_surface(shape):
            cortex = self._cortex_for(space)
            file = surface_file(shape, space, cortex)
            patch = file.patch(cortex, shape.labels)
            self.notes += file.coarseness(patch, shape.labels)
            return patch
        mask = read_mask(shape.masks[0], label_numbers(shape.masks[0], shape.labels))
        return self._in_head(mask, space)

    def _in_head(self, volume: Mask, space: Space) -> Region:
        return self.mni.carried(volume) if space == "mni" else volume

    def _cortex_for(self, space: Space) -> Cortex:
        return self.cortex if space == "subject" else self._registered_cortex

    def _from_surface(self, file: SurfaceFile, space: Space, points: Floats) -> Floats:
        cortex = self._cortex_for(space)
        return Patch(cortex, file.on(cortex)).weights(points)

    def _round_cluster(self, within: Region, cluster: LargestCluster, space: Space) -> Sphere:
        points, volumes = self.grey_matter
        with errors_at(cluster.file[0]):
            rows, weights = select(within, points, volumes)
        values = self.values(cluster, points[rows], space)
        with errors_at(cluster.file[0]):
            centre = largest_cluster(points[rows], weights, values, cluster.percent / 100)
        return Sphere(centre, cluster.radius_mm * MM)

    def _centre(self, given: Floats, space: Space) -> Floats:
        if space == "subject":
            return given
        if space == "mni":
            return self.mni.carried_point(given)
        template = fsaverage_cortex()
        vertex = template.tree.query(gyri.nearest_cortex(template, given))[1]
        side = int(template.sides[vertex])
        assert template.on_sphere is not None
        return spheres.point_in_cortex(self._registered_cortex, side, template.on_sphere[vertex])

    def _snapped(self, centre: Floats, snap: str | None) -> Floats:
        if snap == "crown":
            return gyri.nearest_crown(self.cortex, self._scalp, centre)
        return gyri.nearest_cortex(self.cortex, centre) if snap else centre

    def _in_volume(self, region: Region, moved: float | None, by_share: bool) -> Samples:
        # Weighted by the elements nearest to them, a basis's points give a mean of half the noise.
        if self._basis and isinstance(region, Patch) and isinstance(self._anatomy.head, Head):
            centroids, volumes = self._anatomy.grey_elements()
            rows, weights = select_elements(region, self._anatomy.head, centroids, volumes)
            if found := self._in_basis(centroids[rows], weights, moved):
                return replace(found, region=region)
        points, volumes = self.grey_matter
        head = None if self._basis else self._anatomy.head
        if isinstance(head, Head):
            rows, weights = select_elements(region, head, points, volumes)
            if by_share and (fine := samples_by_share(region, head, points[rows])):
                return Samples(*fine, np.arange(len(fine[0])), moved=moved)
        else:
            rows, weights = select(region, points, volumes)
        return Samples(points[rows], weights, rows, moved=moved, region=region)

    def _on_surface(self, region: Region, moved: float | None) -> Samples:
        cortex = self.cortex
        rows, weights = select(region, cortex.vertices, cortex.areas)
        if not self._basis:
            points = self._anatomy.in_grey_matter(cortex.vertices[rows])
            return Samples(points, weights, rows, cortex.normals[rows], moved)
        if found := self._in_basis(cortex.vertices[rows], weights, moved):
            return found
        raise InputError(
            f"over a tenth of its surface is over {BASIS_REACH / MM:g} mm from every point of the "
            'basis. Compute the basis with the points "cortex".'
        )

    def _in_basis(self, points: Floats, weights: Floats, moved: float | None) -> Samples | None:
        """Hand the weights of points in the head to the basis's nearest, if those are in reach."""
        assert self._basis
        found = stand_ins(self._basis, points, weights)
        if found is None:
            return None
        summed = np.bincount(*found)
        chosen = np.flatnonzero(summed)
        return Samples(self._basis[0][chosen], summed[chosen] / summed.sum(), chosen, moved=moved)
