"""The tasks of `StimulationJob`. Their functions' names stand in stores, so they never change.

place → estimate → (measure, sample) → conclude
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcfield.analysis.delivered import MEAN, Placed, StimulationResult
from hpcfield.analysis.pose_figures import locate_on_scalp
from hpcfield.anatomy.head import Head
from hpcfield.arrays import A_PER_US, MM, blocks, in_mm
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.job import Sizes
from hpcfield.errors import ComputeError
from hpcfield.jobs import dosed_files
from hpcfield.model.measuring import (
    Measured,
    map_weights,
    measure_pulses,
    misplaced,
    regional_means,
)
from hpcfield.model.numerical_error import largest
from hpcfield.model.probes import Probes, on_fsaverage
from hpcfield.model.recordings import NO_PLAN
from hpcfield.model.stimulation_error import estimated_errors, refined_errors
from hpcfield.model.stimulations import candidates_round, joined_poses
from hpcfield.store import targeting
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.stimulations import StoredPoses, map_variable
from hpcfield.store.store import Store

if TYPE_CHECKING:
    from hpcfield.jobs.stimulation import StimulationJob

POSES_PER_TASK = 2048


def pose_blocks(sizes: Sizes) -> list[slice]:
    """Return the rows of the poses that each `measure` task takes."""
    return blocks(sizes["poses"], POSES_PER_TASK)


def place(job: "StimulationJob", store: Store, _: int) -> None:
    """Put all poses on the head, and fit flexible coils to it."""
    job.check_inputs(store)
    placer = job.placer(job.optima.poses() if job.optima else {})
    unfitted = placer.place_all(job.stimulations, job.coils(), job.statement.names)
    fits = list(map(placer.fitted, job.stimulations.each, unfitted))
    arrays = joined_poses([pulses for pulses, _ in fits], job.stimulations).variables()
    if most := max(len(values) for _, values in fits):
        shapes = [values + [np.nan] * (most - len(values)) for _, values in fits]
        arrays["deformations"] = constant_variable(
            shapes, "stimulation deformation", "of a flexible coil, as fitted to the head"
        )
    store.add_variables(arrays)


def estimate(job: "StimulationJob", store: Store, _: int) -> None:
    """Find the numerical errors at each stimulation's most typical pulse, and refine if asked."""
    if not (job.accuracy or (job.estimate_error and job.solver_method.estimates_error)):
        return
    job.check_inputs(store)
    poses = StoredPoses.read(store)
    pulses = [poses.placed(row, job.shaped_coils(store)) for row in poses.middles]
    regions = job.located_regions()[0]
    level = None
    if job.accuracy:
        level, errors = refined_errors(job.solving(store), pulses, regions, job)
    else:
        errors = estimated_errors(job.solving(store), pulses, regions)
    arrays = targeting.level_variables(level) if level else {}
    arrays["numerical_error"] = constant_variable(
        errors, "stimulation region", "relative, of ⟨‖E‖⟩ at the most typical pulse"
    )
    store.add_variables(arrays)


def allocate(job: "StimulationJob", store: Store, _: int) -> None:
    """Make the scratch arrays that `measure` and `sample` fill."""
    arrays = job.measured_variables(store)
    tasks = len(pose_blocks(store.sizes))
    for space, (dimension, count) in job.map_sizes().items():
        whole = map_variable(store.sizes, dimension, count)
        arrays[space] = Variable({"task": tasks} | whole.dims, "parts of maps", {"task": 1})
    store.add_scratch(arrays)


def measure(job: "StimulationJob", store: Store, index: int) -> None:
    """Measure one block of poses in the regions, and sum their parts of the maps."""
    job.check_inputs(store)
    block = pose_blocks(store.sizes)[index]
    poses = StoredPoses.read(store)
    is_needed = poses.tracked & ~poses.is_planned
    is_needed[poses.plans[poses.plans != NO_PLAN]] = True
    own = np.flatnonzero(is_needed[block])
    rows = block.start + own
    coils = job.shaped_coils(store)
    pulses = [poses.placed(row, coils) for row in rows]
    probes = Probes.of(job.located_regions()[0], job.anatomy(), job.cortex, job.maps)
    weights = map_weights(poses, store.sizes["weightings"])[:, rows]
    if not job.maps:
        weights = weights[:0]
    pictured = np.flatnonzero(np.isin(rows, poses.middles))
    source = job.field_source(store, probes.patches)
    found = measure_pulses(source, probes, pulses, weights, pictured)

    for name, values in (("value", found.values), ("share", found.shares)):
        whole = np.full((block.stop - block.start, *values.shape[1:]), np.nan, values.dtype)
        whole[own] = values
        store.write(f"scratch/{name}", whole, block)
    for row, view in found.views.items():
        owner = int(poses.owners[rows[row]])
        store.write("scratch/view", view[None], slice(owner, owner + 1))
    _write_maps(job, store, index, probes, found)


def _write_maps(
    job: "StimulationJob", store: Store, index: int, probes: Probes, found: Measured
) -> None:
    """Write one block's part of each map."""
    anatomy = job.anatomy()
    for space in job.map_sizes():
        assert job.maps
        if space == "mni":
            parts = [probes.in_mni(each) for pair in found.at_voxels for each in pair]
        else:
            sums = (each for pair in found.on_sheet for each in pair)
            parts = [on_fsaverage(each, anatomy, job.cortex, job.maps) for each in sums]
        shape = (1, *store.shape(f"scratch/{space}")[1:])
        store.write(f"scratch/{space}", np.reshape(parts, shape), slice(index, index + 1))


def sample(job: "StimulationJob", store: Store, index: int) -> None:
    """Measure one stimulation under errors of placement."""
    assert job.errors
    job.check_inputs(store)
    poses = StoredPoses.read(store)
    nominal = poses.placed(poses.middles[index], job.shaped_coils(store))
    errors = job.errors.drawn_errors()
    stimulation = job.stimulations.each[index]
    candidates = candidates_round(
        nominal.matrix, stimulation, nominal.coil, job.anatomy(), errors.reach
    )
    matrices = misplaced(nominal.matrix, candidates, errors)
    pulses = [PlacedCoil(nominal.coil, matrix, A_PER_US) for matrix in matrices]
    regions = job.located_regions()[0]
    means = regional_means(job.field_source(store, regions), regions, pulses)
    quantiles = np.quantile(means, job.errors.quantiles, axis=1).T
    statistics = np.column_stack([means.mean(axis=1), means.std(axis=1, ddof=1), quantiles])
    store.write("scratch/placement", statistics[None], slice(index, index + 1))


def conclude(job: "StimulationJob", store: Store, _: int) -> None:
    """Gather the scratch arrays into the store, and write the results at their doses."""
    job.check_inputs(store)
    arrays = {}
    for name, variable in job.measured_variables(store).items():
        whole = Variable(variable.dims, variable.description, chunk=variable.file)
        arrays[name] = whole.holding(store.read(f"scratch/{name}"))
    tasks = range(len(pose_blocks(store.sizes)))
    for space, (dimension, count) in job.map_sizes().items():
        total = np.sum([store.read(f"scratch/{space}", task) for task in tasks], axis=0)
        arrays[space] = map_variable(store.sizes, dimension, count).holding(
            total.astype("float16" if space == "mni" else "float32")
        )
    poses = StoredPoses.read(store)
    means = store.read("scratch/value")[poses.tracked & ~poses.is_planned, :, MEAN]
    if not (means > 0).all():
        region = job.statement.regions[int((means > 0).all(axis=0).argmin())]
        raise ComputeError(
            f"{job.out}: the region '{region}' has no finite field. Check that it lies in the head."
        )
    store.add_variables(arrays)
    placed = [_placement(job, store, row, poses) for row in range(len(poses.middles))]
    dosed_files.write(store, job.statement, job.errors, placed, _head_figures(job, store))


def _placement(job: "StimulationJob", store: Store, row: int, poses: StoredPoses) -> Placed:
    """Describe where one stimulation's most typical pulse lies on the head."""
    anatomy = job.anatomy()
    pose = poses.matrices[poses.middles[row]]
    depth = anatomy.cortex_samples(job.cortex).depth_below(anatomy.scalp, pose)
    shape = store.read("deformations", row) if store.has("deformations") else np.empty(0)
    coil = Path(job.stimulations.each[row].coil.source).name
    deformations = tuple(shape[np.isfinite(shape)].tolist())
    placed = Placed(coil, in_mm(pose).tolist(), depth / MM, deformations=deformations)
    if job.landmarks is None:
        return placed
    system = anatomy.scalp_system()
    site = locate_on_scalp(system, pose, pose[:3, 3], landmarks_given=False)
    return replace(
        placed,
        nasion_inion=site.nasion_inion,
        left_right=site.left_right,
        midline_deg=system.handle_deg(pose),
        electrode=site.electrode,
        electrode_mm=site.electrode_mm,
    )


def _head_figures(job: "StimulationJob", store: Store) -> StimulationResult:
    """Return a result that has only what no dose changes: the figures of the head and its mesh."""
    shortfall = job.shortfall(largest(store.read("numerical_error"))) if job.accuracy else ()
    anatomy = job.anatomy()
    landmarks = None
    if job.landmarks:
        landmarks = "estimated" if job.landmarks.given() is None else "given"
    if not isinstance(anatomy.head, Head):
        return StimulationResult({}, (), landmarks)
    quality = anatomy.registration_quality(job.registration) if job.registration else None
    return StimulationResult({}, (), landmarks, anatomy.mesh_quality(), quality, shortfall)
