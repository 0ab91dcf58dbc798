"""An atlas's best poses on one head: the steps that a notebook and a job's tasks share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hpcfield.analysis.dose import Dose
from hpcfield.analysis.plausibility.coils import coil_doubts
from hpcfield.analysis.plausibility.doubts import judged
from hpcfield.anatomy.coordinates import on_sphere
from hpcfield.anatomy.electrodes import as_written, ten_ten
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.parcels import ParcelShares
from hpcfield.arrays import MM, Floats, blocks, in_mm
from hpcfield.coils.coil import Coil as Windings
from hpcfield.errors import ComputeError, errors_at
from hpcfield.formats.pose_table import DIDT, MATRIX
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.basis_points import basis_samples, require_whole_cortex
from hpcfield.model.frames import Landmarks, Registration
from hpcfield.model.regions import RegionFrames, frames_for
from hpcfield.model.shape_files import mask_notes, parcel_names
from hpcfield.options.atlas import AtlasOptions
from hpcfield.options.inputs import json_checksum
from hpcfield.options.regions import MapFile
from hpcfield.store import basis as basis_store
from hpcfield.store.store import Store
from hpcfield.targeting.atlas import (
    AtlasSearch,
    mean_magnitudes,
    on_rim,
    parcel_means,
    preference,
    scalp_grid,
)
from hpcfield.targeting.atlas_results import AtlasResult, ParcelPose, some_parcels
from hpcfield.targeting.target_site import LEAST_COHERENCE

SITES_PER_BLOCK = 1024  # that are mapped at once

_FEW_POINTS = 100  # in a parcel; with fewer, its mean may be off by several per cent


class AtlasInput(RegionFrames):
    """An atlas, with what it rests on."""

    parcels: MapFile

    @classmethod
    def of(cls, parcels: MapFile, registration: Callable[[], Registration]) -> Self:
        """Describe an atlas, as `frames_for` does."""
        return cls(parcels=parcels, **frames_for([], "subject", registration, maps=[parcels]))

    def fingerprint(self) -> str:
        """Return a checksum of the files, of their names of labels, and of the frames."""
        frames = [each.fingerprint() if each else None for each in (self.registration, self.cortex)]
        return json_checksum([self.parcels.content(), parcel_names(self.parcels), frames])

    def in_basis(self, basis: Store, anatomy: Anatomy) -> tuple[ParcelShares, list[str]]:
        """Return the parcels among a basis's points, and the warnings about them."""
        points, weights = basis_samples(basis)
        with errors_at(basis.path):
            require_whole_cortex(points, "an atlas")
        locator = self.locator(anatomy, anatomy.scalp, (points, weights))
        parcels = locator.parcels(self.parcels, points)
        counts = parcels.totals((weights > 0).astype(float))
        notes = locator.notes + mask_notes([], [self.parcels])
        shares = locator.parcel_shares(self.parcels, parcels)
        names = np.array(parcels.names)
        is_kept = np.isin(names, shares.names)
        if not is_kept.all():
            empty = some_parcels(names[~is_kept].tolist())
            notes.append(f"no point of the basis lies in {empty}. Those are left out.")
        if len(small := names[is_kept & (counts < _FEW_POINTS)]):
            notes.append(
                f"fewer than {_FEW_POINTS} points of the basis lie in "
                f"{some_parcels(small.tolist())}, so their values are rough."
            )
        return shares, notes


@dataclass(frozen=True, eq=False)
class SiteMap:
    """The best allowed angle from the midline at each site of the scalp's grid, by parcel."""

    values: Floats  # (site, parcel); NaN where no angle is allowed
    angles: Floats  # (site, parcel)


def means_in(basis: Store, parcels: ParcelShares) -> Floats:
    """Return the mean of each of a basis's modes in each parcel, (mode, parcel, 3)."""
    return parcel_means(basis_store.read_mode_panels(basis), parcels)


def atlas_result(
    search: AtlasSearch,
    found: SiteMap,
    parcels: ParcelShares,
    basis: Store,
    anatomy: Anatomy,
    registration: Registration | None,
    wanted_v_per_m: float,
) -> AtlasResult:
    """Choose each parcel's best pose from the map, improve it, and describe it."""
    is_reachable = np.isfinite(found.values[:, 0])
    if not is_reachable.any():
        raise ComputeError(
            "the coil touches the head at every pose. Use the clearance 'lift', or a larger "
            "distance."
        )
    grid = scalp_grid(search.space.step)
    sites = np.nanargmax(found.values * preference(found.angles), axis=0)
    on_grid = found.angles[sites, np.arange(len(sites))].astype(float)
    coordinates, angles, values = search.improved(grid[sites], on_grid)
    poses, lifts = search.poses(coordinates, angles)
    panels = basis_store.read_mode_panels(basis)
    magnitudes = mean_magnitudes(panels, parcels, search.mode_weights(poses))
    is_on_edge = on_rim(is_reachable, on_sphere(grid), sites, search.space.step)
    electrodes = ten_ten(search.system)
    apart = search.system.sites(coordinates)[:, None] - np.array(list(electrodes.values()))
    nearest = np.array(list(electrodes))[np.linalg.norm(apart, axis=2).argmin(axis=1)]
    best = [
        ParcelPose(
            name=name,
            matrix=in_mm(poses[row]).tolist(),
            value=values[row].item(),
            mean_magnitude=magnitudes[row].item(),
            dose=Dose.of(wanted_v_per_m, values[row].item(), search.coil.max_didt),
            nasion_inion=coordinates[row, 0].item(),
            left_right=coordinates[row, 1].item(),
            midline_deg=round(np.degrees(angles[row]).item(), 3),
            lift_mm=lifts[row].item() / MM,
            electrode=as_written(str(nearest[row])),
            on_edge=bool(is_on_edge[row]),
        )
        for row, name in enumerate(parcels.names)
    ]
    is_mesh = isinstance(anatomy.head, Head)
    quality = anatomy.registration_quality(registration) if is_mesh and registration else None
    result = AtlasResult(
        parcels=best,
        landmarks="estimated" if anatomy.landmarks.given() is None else "given",
        mesh=anatomy.mesh_quality() if is_mesh else None,
        registration=quality,
        warnings=(*(quality.warnings if quality else ()), *_warnings(best)),
    )
    return result.for_field(wanted_v_per_m)


def _warnings(best: list[ParcelPose]) -> list[str]:
    warnings = []
    if on_edge := [each.name for each in best if each.on_edge]:
        warnings.append(
            f"the best pose lies on the edge of the reachable scalp for {some_parcels(on_edge)}. "
            "The column on_edge marks them."
        )
    turning = [each.name for each in best if each.value < LEAST_COHERENCE * each.mean_magnitude]
    if turning:
        warnings.append(
            f"the field turns within {some_parcels(turning)}, so its mean is well below its mean "
            "magnitude, and the dose is too high for that. Take smaller parcels."
        )
    return warnings


def registration_behind(atlas: AtlasInput, landmarks: Landmarks) -> Registration | None:
    """Return the registration on which the parcels or the landmarks rest, if any."""
    if atlas.registration or landmarks.given() is not None:
        return atlas.registration
    return Registration(head=landmarks.registration.head, warp=landmarks.registration.warp)


def atlas_in_memory(
    anatomy: Anatomy, coil: Windings, atlas: AtlasInput, options: AtlasOptions, basis: Store
) -> tuple[AtlasResult, list[str]]:
    """Do all that the tasks of an atlas do, without a store. Also return the warnings."""
    notes = judged(coil_doubts(coil))
    parcels, of_parcels = atlas.in_basis(basis, anatomy)
    search = AtlasSearch(
        anatomy.scalp_system(),
        coil,
        options.search_space(),
        basis_store.read_region(basis),
        basis_store.read_currents(basis),
        means_in(basis, parcels),
    )
    grid = scalp_grid(search.space.step)
    parts = [search.best_by_site(grid[rows]) for rows in blocks(len(grid), SITES_PER_BLOCK)]
    found = SiteMap(*(np.concatenate(same) for same in zip(*parts, strict=True)))
    registration = registration_behind(atlas, anatomy.landmarks)
    result = atlas_result(
        search, found, parcels, basis, anatomy, registration, options.wanted_v_per_m
    )
    return result, [*notes, *of_parcels, *result.warnings]


def atlas_rows(result: AtlasResult) -> list[dict[str, Any]]:
    """Return a row for each parcel. Together they are a poses table at 1 A/µs."""
    return [
        {
            "name": parcel.name,
            "value_v_per_m": parcel.value,
            "mean_v_per_m": parcel.mean_magnitude,
            "dose_a_per_us": parcel.dose.didt_a_per_us,
            "percent_of_output": parcel.dose.percent_of_output,
            "nasion_inion": parcel.nasion_inion,
            "left_right": parcel.left_right,
            "midline_deg": parcel.midline_deg,
            "lift_mm": parcel.lift_mm,
            "nearest_electrode": parcel.electrode,
            "on_edge": parcel.on_edge,
            **dict(zip(MATRIX, np.ravel(parcel.matrix[:3]).tolist(), strict=True)),
            DIDT: 1.0,
        }
        for parcel in result.parcels
    ]
