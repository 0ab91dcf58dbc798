"""Reducing the fields of many pulses to their measures and to sums for maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield.analysis import pictures
from hpcfield.analysis.measures import magnitudes_of
from hpcfield.analysis.regional import (
    LEVELS,
    MEASURES,
    QUANTITIES,
    Background,
    Patch,
    measure_pulse,
)
from hpcfield.arrays import Floats, Ints
from hpcfield.coils.coil import PlacedCoil
from hpcfield.coils.poses import lifted, tilted
from hpcfield.kernels.threads import in_parallel, single_threaded_blas
from hpcfield.model.dosing import with_gaps_filled
from hpcfield.model.field_sources import FieldSource, split_by_patch
from hpcfield.model.probes import Probes
from hpcfield.store.stimulations import StoredPoses
from hpcfield.targeting.candidates import Candidates
from hpcfield.targeting.placement import Errors

_IN_VIEW = 0.06  # m from the coil, within which a region is outlined in its picture
_MOST_OUTLINED = 5


@dataclass(frozen=True, eq=False)
class Measured:
    """What is kept of some pulses' fields.

    Attributes
    ----------
    values
        The `MEASURES`, (pulse, region, measure).
    shares
        The distributions of ‖E‖, (pulse, region + 1, level).
    on_sheet, at_voxels
        Weighted sums over the pulses, (sum, quantity, point).
    views
        The pictures of the pulses that were asked for, by row.
    """

    values: Floats
    shares: Floats
    on_sheet: Floats
    at_voxels: Floats
    views: dict[int, Floats]


def measure_pulses(
    source: FieldSource,
    probes: Probes,
    pulses: Sequence[PlacedCoil],
    weights: Floats,
    pictured: Ints,
) -> Measured:
    """Measure pulses a few at a time, and add their maps up with weights, (sum, pulse)."""
    patches = probes.patches
    *regions, _, sheet, voxels = patches
    has_surface_region = any(region.on_surface for region in regions)
    found = Measured(
        values=np.empty((len(pulses), len(regions), len(MEASURES)), np.float32),
        shares=np.empty((len(pulses), len(regions) + 1, LEVELS), np.float16),
        on_sheet=np.zeros((len(weights), len(QUANTITIES), len(sheet.points))),
        at_voxels=np.zeros((len(weights), len(QUANTITIES), len(voxels.points))),
        views={},
    )

    def measure(index: int, _: int, rows: Ints, fields: Floats) -> None:
        *in_regions, in_grey_matter, on_sheet, _at_voxels = split_by_patch(fields[index], patches)
        whole_surface = sheet if has_surface_region else None
        background = Background.of(in_grey_matter, probes.cortex.volume, whole_surface, on_sheet)
        row = rows[index]
        found.values[row], found.shares[row] = measure_pulse(regions, in_regions, background)

    for rows, fields in source.batches(pulses):
        with single_threaded_blas():
            in_parallel(measure, len(rows), 1, rows, fields)
        for row, field in zip(rows.tolist(), fields, strict=True):
            *_, in_grey_matter, on_sheet, at_voxels = split_by_patch(field, patches)
            for total in np.flatnonzero(weights[:, row]):
                found.on_sheet[total] += weights[total, row] * _quantities(on_sheet, sheet)
                found.at_voxels[total] += weights[total, row] * _quantities(at_voxels, voxels)
            if row in pictured:
                found.views[row] = _view(pulses[row], probes, magnitudes_of(in_grey_matter))
    return found


def map_weights(poses: StoredPoses, weightings: int) -> Floats:
    """Return each pose's weight in each stimulation's maps, (stimulation × weighting, pose).

    The first weighting is even, and a second one goes by the recorded intensities.
    """
    weights = np.zeros((len(poses.middles), weightings, len(poses.names)))
    for owner, (even, *by_intensity) in enumerate(weights):
        rows = np.flatnonzero((poses.owners == owner) & poses.tracked & ~poses.is_planned)
        even[rows] = 1 / len(rows)
        intensities = with_gaps_filled(np.abs(poses.intensities[rows]))
        for weighted in by_intensity:
            weighted[rows] = intensities / max(intensities.sum(), np.finfo(float).tiny)
    return weights.reshape(-1, len(poses.names))


def _quantities(field: Floats, patch: Patch) -> Floats:
    return np.array([magnitudes_of(field), np.einsum("nx,nx->n", field, patch.normals)])


def _view(pulse: PlacedCoil, probes: Probes, magnitudes: Floats) -> Floats:
    """Picture the field as seen through the coil, with the regions that lie under it."""
    cortex = probes.cortex
    view = pictures.view_through_coil(pulse, cortex.surface, cortex.on_surface(magnitudes))
    centres = np.array([region.centre for region in probes.regions])
    distances = np.linalg.norm(centres - pulse.matrix[:3, 3], axis=1)
    outlines = np.zeros_like(view[0])
    for row in distances.argsort()[:_MOST_OUTLINED]:
        if distances[row] < _IN_VIEW:
            outline = pictures.target_through_coil(pulse.matrix, probes.regions[row].points)
            outlines = np.maximum(outlines, outline)
    return np.vstack([view, outlines[None]])


def misplaced(pose: Floats, candidates: Candidates, errors: Errors) -> Floats:
    """Return a pose, (4, 4), under each error of placement. The chart is centred below the pose.

    The pose keeps its own tilt and height against a coil that lies flat at each new site.
    """
    frames = candidates.frames(np.vstack([np.zeros(2), errors.shifts]))
    in_frame = frames[0, :3, :3].T @ pose[:3, 1]
    angle = np.arctan2(in_frame[0], in_frame[1])
    flat = candidates.poses(frames, angle + np.r_[0, errors.turns])[0]
    moved = flat[1:] @ np.linalg.inv(flat[0]) @ pose
    return tilted(lifted(moved, errors.lifts), errors.tilts)


def regional_means(
    source: FieldSource, regions: Sequence[Patch], pulses: Sequence[PlacedCoil]
) -> Floats:
    """Return ⟨‖E‖⟩, (region, pulse), for random draws such as those of `misplaced`.

    The source must have only the regions' points.
    """
    means = np.empty((len(regions), len(pulses)))
    for rows, fields in source.batches(pulses, are_random_draws=True):
        magnitudes = magnitudes_of(fields.reshape(-1, 3)).reshape(len(rows), -1).T
        parts = zip(regions, split_by_patch(magnitudes, regions), strict=True)
        means[:, rows] = [region.weights @ part for region, part in parts]
    return means
