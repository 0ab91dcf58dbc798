"""The best common placement for every parcel: each subject's values near it, then the choice."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

from hpcfield.anatomy.coordinates import on_sphere
from hpcfield.arrays import MM, Floats, blocks
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import ComputeError, InputError
from hpcfield.formats.result_table import rows_csv
from hpcfield.jobs.atlas import POSE_SECONDS, USUAL_PARCELS, AtlasJob
from hpcfield.jobs.members import AtlasMembers
from hpcfield.model.atlases import SITES_PER_BLOCK
from hpcfield.options.atlas import AtlasSteps
from hpcfield.options.group import GroupRuleOptions
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.results import read_result, write_result
from hpcfield.store.store import Store
from hpcfield.targeting.atlas import on_rim, scalp_grid
from hpcfield.targeting.atlas_results import (
    AtlasResult,
    GroupAtlasResult,
    common_pose,
    some_parcels,
    window,
    window_size,
)
from hpcfield.targeting.common_placement import Rule
from hpcfield.targeting.space import circle

WINDOW_MM = 25  # round the median of the subjects' own best sites, within which the group's lies

_PARCEL_CHUNK = 8


class GroupAtlasJob(Job, GroupRuleOptions, AtlasSteps):
    """Finds the one placement that serves a group best, for each parcel that all subjects have."""

    kind = "group_atlas"
    phase = 2
    result_type = GroupAtlasResult
    members: AtlasMembers

    @property
    def grid(self) -> Floats:
        """The sites of the subjects' own searches."""
        return scalp_grid(self.step_mm * MM)

    @property
    def angles(self) -> Floats:
        """The handle's angles from the midline."""
        return circle(np.radians(self.step_deg))

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the participants and the poses for each parcel, and guess the parcels."""
        return {
            "participant": len(self.members.participants),
            "parcel": USUAL_PARCELS,
            "position": window_size(WINDOW_MM * MM, self.step_mm * MM),
            "angle": len(self.angles),
        }

    def layout(self) -> Layout:
        """Find the shared parcels, and the sites to compare for each."""
        stores = map(self.members.store, self.members.participants)
        own = [
            {
                each.name: (each.nasion_inion, each.left_right, each.value)
                for each in read_result(store, AtlasResult).parcels
            }
            for store in stores
        ]
        everyone = dict.fromkeys(name for parcels in own for name in parcels)
        names = [name for name in everyone if all(name in parcels for parcels in own)]
        if not names:
            raise InputError(
                f"{self.out}: the participants share no parcel, or every registration to MNI space "
                "has collapsed. Look at the report, and give them all the same atlas."
            )
        notes = []
        if lacking := [name for name in everyone if name not in names]:
            notes.append(f"some participants lack {some_parcels(lacking)}. Those are left out.")
        sizes = {**self.estimate_sizes({}), "parcel": len(names)}
        best = np.array([[parcels[name] for parcels in own] for name in names])
        grid = self.grid
        windows = [window(grid, each[:, :2], sizes["position"]) for each in best]
        arrays = {
            "participant": constant_variable(
                self.members.participants, "participant", "who is in the group"
            ),
            "parcel": constant_variable(names, "parcel", "their names"),
            "own_value": constant_variable(
                best[..., 2], "parcel participant", "‖⟨E⟩‖ at 1 A/µs, at the own best pose"
            ),
            "site": constant_variable(
                windows, "parcel position", "the rows of the atlases' grid that were compared"
            ),
        }
        return Layout(sizes, arrays, notes=notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List each subject's values, and the choice."""
        allocate = [Task(_allocate, scratch=True)]
        seconds = 1 + POSE_SECONDS * len(self.grid) * sizes["angle"]
        maps = parallel_tasks(_map, sizes["participant"], allocate, seconds, scratch=True)
        return allocate + maps + parallel_tasks(_choose, 1, maps, 1 + 0.3 * sizes["participant"])

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of one subject's values, and of all subjects' for a few parcels."""
        poses = 4 * sizes["position"] * sizes["angle"]
        mapping = 8 * SITES_PER_BLOCK * sizes["angle"] * sizes["parcel"] + poses * sizes["parcel"]
        choosing = (_PARCEL_CHUNK + 8) * poses * sizes["participant"]
        return Footprint(
            WORKER_MEMORY + 2e8 + max(mapping, choosing),
            1e6 + 8 * sizes["parcel"] * sizes["participant"],
            poses * sizes["parcel"] * sizes["participant"],
            remedy="take larger steps under [atlas]",
        )


def _allocate(_job: GroupAtlasJob, store: Store, _: int) -> None:
    description = "‖⟨E⟩‖ at 1 A/µs; NaN where the pose is not allowed"
    dims = {name: store.sizes[name] for name in ("participant", "parcel", "position", "angle")}
    values = Variable(dims, description, {"participant": 1}, {"parcel": _PARCEL_CHUNK})
    store.add_scratch({"value": values})


def _map(job: GroupAtlasJob, store: Store, index: int) -> None:
    participant = job.members.participants[index]
    atlas = job.members.store(participant)
    recorded = AtlasJob.recorded(atlas)
    if coil := job.members.coils.get(participant):
        recorded = recorded.model_copy(update={"coil": coil})
    search = recorded.with_inputs_found(atlas, "coil").search(atlas)
    own_names = atlas.read("parcel").tolist()
    columns = np.array([own_names.index(name) for name in store.read("parcel").tolist()])
    windows = store.read("site")
    needed = np.unique(windows)
    places = np.searchsorted(needed, windows)
    grid = job.grid
    found = np.empty((*windows.shape, store.sizes["angle"]), np.float32)
    for rows in blocks(len(needed), SITES_PER_BLOCK):
        values = search.values(grid[needed[rows]])
        parcels, positions = np.nonzero((places >= rows.start) & (places < rows.stop))
        sites = places[parcels, positions] - rows.start
        found[parcels, positions] = values[sites, :, columns[parcels]]
    store.write("scratch/value", found, index)


def _choose(job: GroupAtlasJob, store: Store, _: int) -> None:
    job.check_inputs(store)
    rule = Rule(job.objective, job.quantile, job.relative, resamples=0, seed=0)
    grid = job.grid
    directions = on_sphere(grid)
    names = store.read("parcel").tolist()
    windows = store.read("site")
    own_values = store.read("own_value")
    chosen = {}
    for rows in blocks(len(names), _PARCEL_CHUNK):
        block = store.read("scratch/value", slice(None), rows).swapaxes(0, 1)
        for row, values in enumerate(block, rows.start):
            is_compared = np.zeros(len(grid), np.bool_)
            is_compared[windows[row]] = np.isfinite(values).all(axis=0).any(axis=1)
            on_edge = on_rim(is_compared, directions, windows[row], job.step_mm * MM)
            chosen[names[row]] = common_pose(
                names[row], values, own_values[row], grid[windows[row]], on_edge, job.angles, rule
            )
    found = list(filter(None, chosen.values()))
    if not found:
        raise ComputeError(
            f"{job.out}: no pose is allowed on every head. Use the clearance 'lift', or a larger "
            "distance."
        )
    warnings = []
    if barred := [name for name, pose in chosen.items() if pose is None]:
        warnings.append(f"no pose suits every head for {some_parcels(barred)}. Those are left out.")
    store.write_file("best.csv", rows_csv([asdict(pose) for pose in found]))
    write_result(store, GroupAtlasResult(found, tuple(warnings)))
