"""A subject's given stimulations, measured in regions. `stimulation_tasks` has the tasks."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator

from hpcfield.analysis.delivered import StimulationResult
from hpcfield.analysis.regional import MEASURES, Patch
from hpcfield.arrays import Floats
from hpcfield.cache import LastValue
from hpcfield.coils.coil import Coil as Windings
from hpcfield.engine.caches import worker_cache
from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import InputError
from hpcfield.formats.map_files import map_points
from hpcfield.formats.poses import count_poses
from hpcfield.jobs import dosed_files, stimulation_tasks
from hpcfield.jobs.registration import registration_jobs
from hpcfield.jobs.resident import resident_coils, resident_subject
from hpcfield.jobs.solving import SolvingJob, refined_footprint, solver_footprint
from hpcfield.kernels.simd import LANES
from hpcfield.model import accuracy_costs
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.basis_points import basis_samples
from hpcfield.model.dosing import own_doses
from hpcfield.model.field_sources import SPAN_BYTES, BasisFields, FieldSource, SolvedFields
from hpcfield.model.frames import CentralSurface, Landmarks, Registration
from hpcfield.model.heads import HeadInput
from hpcfield.model.probes import MapFrames, Regions, locate_regions
from hpcfield.model.recordings import Pulses
from hpcfield.model.regions import APPROXIMATE
from hpcfield.model.solving import Solving
from hpcfield.model.stimulation_error import at_level
from hpcfield.model.stimulations import Placer, Stimulations
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.inputs import FileInput, Input, json_checksum
from hpcfield.options.stimulations import Statement
from hpcfield.options.uncertainty import PlacementOptions
from hpcfield.store import basis, targeting
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.results import read_result
from hpcfield.store.stimulations import measured_variables
from hpcfield.store.store import Store
from hpcfield.targeting.optimum import SearchResult

STIMULATIONS_STORE = "stimulations.zarr"  # in a participant's folder

_MOST_ROWS = 2_000_000  # poses times regions
# For the plan:
_NODE_SECONDS = 1.5e-5
_POSE_SECONDS = 0.015
_SAMPLE_SECONDS = 5e-4
_SPANNING_SOLVES = 100  # that a recording of one site, or the errors round one pose, take
_REFINED_SHARE = 0.3  # of a refinement's time, which one more block at its last level takes
_BASIS_BYTES = 2e9
_MAP_BYTES = 1.3e6  # of one stimulation
_ROW_BYTES = 400  # of one pose in one region
_PICTURE_BYTES = 4e5  # of one stimulation
_SOLVED_FIELD_BYTES = 4e8  # in memory while a block is measured

_regions: LastValue[tuple[list[Patch], list[str]]] = worker_cache()
_shaped: LastValue[list[Windings]] = worker_cache()


class Optima(Input):
    """The searches whose best poses are stimulations, by the row of the stimulation."""

    stores: dict[int, StoreInput]

    def fingerprint(self) -> str:
        """Return a checksum of the stores' keys."""
        return json_checksum({row: store.fingerprint() for row, store in self.stores.items()})

    def read_stores(self) -> list[Path]:
        """List the searches."""
        return [store.path for store in self.stores.values()]

    def poses(self) -> dict[int, Floats]:
        """Read the best poses."""
        searches = {row: store.open("optimize") for row, store in self.stores.items()}
        return {row: read_result(store, SearchResult).best.pose for row, store in searches.items()}


class StimulationJob(SolvingJob, AccuracyOptions):
    """Finds the fields of a subject's stimulations at 1 A/µs, and states them at their doses."""

    kind = "stimulations"
    result_type = StimulationResult
    never_keyed = frozenset({"statement"})
    head: HeadInput
    stimulations: Stimulations
    regions: Regions
    statement: Statement
    basis: StoreInput | None = None
    optima: Optima | None = None
    cap: FileInput | None = None
    landmarks: Landmarks | None = None
    placing: Registration | None = None  # if a pose is given in MNI space
    cortex: CentralSurface | None = None
    maps: MapFrames | None = None
    errors: PlacementOptions | None = None

    @model_validator(mode="after")
    def _can_be_refined(self) -> Self:
        self.solver_method.check_accuracy(self)
        if self.accuracy and not self.regions.each:
            raise ValueError("an accuracy is reached round regions. Add [[regions]].")
        return self

    @property
    def registration(self) -> Registration | None:
        """The registration that the results rest on most, if they rest on any."""
        used = self._registrations()
        if self.landmarks and self.landmarks.given() is None:
            used.append(self.landmarks.registration)
        return used[0] if used else None

    def prerequisites(self) -> list[Job]:
        """Also list a deformable registration."""
        deformed = (job for each in self._registrations() for job in registration_jobs(each))
        return [*super().prerequisites(), *deformed]

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the nodes, the stimulations and the regions, and estimate the poses."""
        counts = [sum(map(count_poses, each.files)) or 1 for each in self.stimulations.each]
        return self._sizes(sum(counts), weightings=1)

    def layout(self) -> Layout:
        """Check the head, the coils, the regions, and all poses that no search has yet to find."""
        self.check_solver(self.head)
        anatomy = self.anatomy()
        regions, notes = self.located_regions()
        placed = self.placer({}).place_all(self.stimulations, self.coils(), self.statement.names)
        notes = anatomy.notes + notes + self._frame_notes(anatomy)
        for dose, pulses in zip(self.statement.doses, placed, strict=True):
            notes += pulses.notes
            if not dose.is_dosed:  # Refuse now what could not be dosed afterwards.
                own_doses(dose, np.abs(pulses.intensities[pulses.delivered]), pulses.unit)
        if self.basis:
            notes += self._basis_notes(self.basis.open("basis"), placed)
        is_varied = any(pulses.has_varied_intensities for pulses in placed)
        count = sum(len(pulses.names) for pulses in placed)
        sizes = self._sizes(count, weightings=2 if is_varied else 1)
        extents = [region.extent for region in regions] + [anatomy.grey_matter_volume]
        arrays = {
            "measure": constant_variable(MEASURES, "measure", "the names of the measures"),
            "extent": constant_variable(
                extents, "part", "of each region in m³ or m², and lastly of all grey matter"
            ),
            "on_surface": constant_variable(
                [region.on_surface for region in regions], "region", "and not in the volume"
            ),
        }
        attributes = {"intensity_units": [pulses.unit for pulses in placed]}
        return Layout(sizes, arrays, attributes, list(dict.fromkeys(notes)))

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the placing, the estimate, the blocks of poses, the misplaced ones, and the end."""
        overhead = _NODE_SECONDS * sizes["nodes"]
        place = Task(stimulation_tasks.place, seconds=0.5 + overhead / 4)
        seconds = 0.1 + accuracy_costs.estimate_seconds(self.solver_method, self, sizes["nodes"])
        if self.accuracy:
            seconds = self._refinement_cost(sizes).seconds
        estimate = Task(stimulation_tasks.estimate, after=(place,), seconds=seconds)
        first = [place, estimate, Task(stimulation_tasks.allocate, scratch=True)]
        work = []
        for index, rows in enumerate(stimulation_tasks.pose_blocks(sizes)):
            count = rows.stop - rows.start
            seconds = overhead + _POSE_SECONDS * count + self._solve_seconds(sizes, count)
            work.append(
                Task(stimulation_tasks.measure, index, tuple(first), 1 + seconds, scratch=True)
            )
        if self.errors:
            samples = self.errors.samples
            seconds = _SAMPLE_SECONDS * samples + self._solve_seconds(sizes, samples)
            work += parallel_tasks(
                stimulation_tasks.sample, sizes["stimulations"], first, seconds, scratch=True
            )
        return [
            *first,
            *work,
            Task(stimulation_tasks.conclude, after=(*first, *work), seconds=0.5 + overhead / 4),
        ]

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver or the basis, and of the fields that are combined."""
        disk: float = _ROW_BYTES * sizes["poses"] * (sizes["regions"] + 1)
        disk += _PICTURE_BYTES * sizes["stimulations"]
        if self.maps:
            disk += _MAP_BYTES * sizes["stimulations"] * sizes["weightings"]
        scratch = 4 * disk * len(stimulation_tasks.pose_blocks(sizes))
        if self.basis and not self.estimate_error:
            return Footprint(WORKER_MEMORY + _BASIS_BYTES, disk, scratch, setup_seconds=3)
        memory = _SOLVED_FIELD_BYTES + (SPAN_BYTES if sizes["poses"] > LANES else 0)
        if self.basis:
            memory = _BASIS_BYTES
        nodes = sizes["nodes"]
        method = self.solver_method
        needs = solver_footprint(method, nodes, memory=memory, disk=disk, scratch=scratch)
        if self.accuracy:
            return refined_footprint(needs, method, nodes, self._refinement_cost(sizes).memory)
        return needs

    def restate(self, store: Store) -> None:
        """Give the results under the names, and for the doses, that the study has now."""
        dosed_files.restate(
            store, Task(stimulation_tasks.conclude).name, self.statement, self.errors
        )

    def anatomy(self) -> Anatomy:
        """Return the worker's head, with the cap and the warp that placements need."""
        return resident_subject(self.head, cap=self.cap, warp=self._warp).anatomy

    def located_regions(self) -> tuple[list[Patch], list[str]]:
        """Return the regions in this head, and the warnings about them."""

        by_share = bool(self.accuracy)

        def locate() -> tuple[list[Patch], list[str]]:
            samples = basis_samples(self.basis.open("basis")) if self.basis else None
            names = self.statement.regions
            return locate_regions(self.regions, names, self.anatomy(), samples, by_share=by_share)

        basis_key = self.basis.fingerprint() if self.basis else None
        key = (by_share, self.head.fingerprint(), self.regions.fingerprint(), basis_key)
        return _regions.get(key, locate)

    def coils(self) -> list[Windings]:
        """Return each stimulation's coil, a flexible one in its first shape."""
        return resident_coils([each.coil for each in self.stimulations.each])

    def shaped_coils(self, store: Store) -> list[Windings]:
        """Return each stimulation's coil as it was fitted to the head."""
        coils = self.coils()
        if not store.has("deformations"):
            return coils

        def shape() -> list[Windings]:
            for row, values in enumerate(store.read("deformations")):
                flexible = self.stimulations.each[row].flexible_coil()
                if flexible and np.isfinite(values).any():
                    coils[row] = flexible.shaped(values[np.isfinite(values)].tolist())
            return coils

        return _shaped.get(store.key, shape)

    def placer(self, best_poses: Mapping[int, Floats]) -> Placer:
        """Return what puts the stimulations on this head."""
        centres = [region.centre for region in self.located_regions()[0]]
        return Placer(self.anatomy(), self.placing, centres, best_poses)

    def field_source(self, store: Store, patches: Sequence[Patch]) -> FieldSource:
        """Return what gives fields at some patches: the basis, or else the solver."""
        if self.basis:
            resident_subject(self.head).solving.release()
            return BasisFields(self.basis.open("basis"), patches)
        level = targeting.read_level(store)
        return SolvedFields(
            at_level(self.solving(store), self.located_regions()[0], level), patches
        )

    def solving(self, store: Store) -> Solving:
        """Return the worker's head with this job's solver, before any refinement."""
        return self.solving_subject(store, self.head, self.cap, self._warp).solving

    def measured_variables(self, store: Store) -> dict[str, Variable]:
        """Describe the arrays that the tasks fill in the scratch space, but for the maps."""
        quantiles = len(self.errors.quantiles) if self.errors else 0
        return measured_variables(store.sizes, stimulation_tasks.POSES_PER_TASK, quantiles)

    def map_sizes(self) -> dict[str, tuple[str, int]]:
        """Return the dimension and the number of points of each space that is mapped."""
        found = {space: map_points(space) for space in (self.maps.spaces if self.maps else ())}
        return {space: (dimension, len(points)) for space, (dimension, points) in found.items()}

    @property
    def _warp(self) -> FileInput | None:
        return self.landmarks.registration.warp if self.landmarks else None

    def _registrations(self) -> list[Registration]:
        used = [self.maps.registration if self.maps else None, self.placing]
        used += [region.registration for region in self.regions.each]
        return [each for each in used if each]

    def _sizes(self, poses: int, weightings: int) -> dict[str, int]:
        regions = len(self.statement.regions)
        if poses * regions > _MOST_ROWS:
            raise InputError(
                f"{self.out}: {poses:,} poses in {regions:,} regions are over the limit of "
                f"{_MOST_ROWS:,} pairs. Take fewer regions, or split the recordings among studies."
            )
        return {
            "nodes": self.head.count_nodes(),
            "stimulations": len(self.stimulations.each),
            "regions": regions,
            "poses": poses,
            "weightings": weightings,
        }

    def _refinement_cost(self, sizes: Sizes) -> accuracy_costs.RefinementCost:
        cells = sum(accuracy_costs.cells_of(region.table) for region in self.regions.each)
        return accuracy_costs.refinement_cost(
            self.solver_method, self, sizes["nodes"], cells, sizes["stimulations"], of_means=True
        )

    def _solve_seconds(self, sizes: Sizes, poses: int) -> float:
        if self.basis:
            return 0
        solves = math.ceil(min(poses, _SPANNING_SOLVES) / LANES)
        if self.accuracy:
            return solves * _REFINED_SHARE * self._refinement_cost(sizes).seconds
        return solves * self.solver_method.seconds_to_solve(sizes["nodes"], LANES)

    def _frame_notes(self, anatomy: Anatomy) -> list[str]:
        """Check what placements and maps rest on, and return the warnings."""
        notes = [APPROXIMATE] if self.placing and self.placing.is_affine else []
        if self.registration:
            notes += anatomy.warp_notes(self.registration.warp)
        if self.landmarks and self.landmarks.given() is not None:
            anatomy.scalp_system()
            notes += anatomy.cap_notes()
        if self.cortex:
            anatomy.cortex(self.cortex)
        if self.maps and (self.maps.registration or "mni" in self.maps.spaces):
            anatomy.tetrahedra("[maps]")
        return notes

    def _basis_notes(self, source: Store, placed: Sequence[Pulses]) -> list[str]:
        scalp = self.anatomy().scalp
        region = basis.read_region(source)
        notes = []
        for name, coil, pulses in zip(self.statement.names, self.coils(), placed, strict=True):
            poses = pulses.matrices[pulses.delivered]
            if not len(poses):
                continue  # The search judges its own pose.
            gaps = scalp.distance.least(coil.positions, poses)
            if outside := np.count_nonzero(~region.holds(scalp, poses, gaps)):
                notes.append(
                    f"stimulation '{name}': {outside} of its {len(poses)} poses are outside the "
                    "region where the basis is valid. Give use_basis = false under [measures]."
                )
        return notes
