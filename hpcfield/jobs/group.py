"""The best common placement: each subject's map on a shared chart, then the choice."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcfield.analysis.pose_figures import PoseFigures, ScalpSite
from hpcfield.anatomy.chart import disc
from hpcfield.anatomy.coordinates import ScalpSystem
from hpcfield.arrays import A_PER_US, MM, Floats, blocks, from_mm, in_mm
from hpcfield.coils.poses import lifted, turned
from hpcfield.engine.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import InputError, failing_in
from hpcfield.formats.pose_table import poses_csv
from hpcfield.formats.standard_brain import FSAVERAGE_VERTICES
from hpcfield.jobs.members import Members, participants_per_task
from hpcfield.jobs.resident import stored_scalp
from hpcfield.options.group import GroupOptions
from hpcfield.options.uncertainty import PlacementOptions
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.results import FINDINGS, read_result, result_file
from hpcfield.store.store import Store
from hpcfield.targeting.common_placement import (
    CommonPlacement,
    GroupMaps,
    GroupResult,
    Rule,
    choose_placement,
)
from hpcfield.targeting.group import SharedChart
from hpcfield.targeting.shared_map import SharedGrid, map_on_shared_grid
from hpcfield.targeting.space import circle

_FEWEST_PER_TASK = 2  # subjects
_WIDENING = 20 * MM  # the most that the subjects' spread adds to the search's radius
_MOST_VALUES = 1e10
_POSITION_CHUNK = 64
_BLOCK_VALUES = 2e7  # that the choice reads at once, unless one chunk of positions holds more
# Bytes for each value:
_CHOICE_BYTES = 28
_MAP_BYTES = 48
_DISK_BYTES = 13.2
_SEARCH_MEMORY = 5e8  # bytes, for one subject's search
_MAP_SECONDS = 0.25  # for one subject and target, before the first position
_POSITION_SECONDS = 0.002
_ALL = slice(None)


class GroupJob(Job, GroupOptions):
    """Finds the one placement that serves a group best, for each target."""

    kind = "group"
    phase = 2
    result_type = GroupResult
    always_keyed = frozenset({"errors"})
    members: Members
    errors: PlacementOptions | None = None  # of placement, over which the maps are averaged

    @property
    def angles(self) -> Floats:
        """The handle's angles from the midline."""
        return circle(np.radians(self.step_deg))

    @property
    def subjects_per_task(self) -> int:
        """How many subjects one task maps."""
        return participants_per_task(len(self.members.participants), fewest=_FEWEST_PER_TASK)

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Count the participants, the targets and the angles, and bound the positions."""
        widest_mm = self.members.search_radius_mm + _WIDENING / MM
        return self._sizes(len(disc(widest_mm, self.step_mm)))

    def layout(self) -> Layout:
        """Lay a chart round the sites above the subjects' targets."""
        members = self.members
        if not members.participants:
            raise InputError(
                f"{self.out}: every participant's registration to MNI space has collapsed, so "
                "there is no group. Look at them in the report, and give warps and landmarks."
            )
        charts = []
        radius = 0.0
        has_surfaces = False
        for target in members.targets:
            fields = [members.field(name, target) for name in members.participants]
            sites = [_scalp_site(field).above_target for field in fields]
            chart, spread = SharedChart.amid(np.array(sites))
            searched = members.search(members.participants[0], target).space.radius
            charts.append(chart)
            radius = max(radius, searched + min(spread, _WIDENING))
            has_surfaces |= any(field.has("fsaverage") for field in fields)
        offsets_mm = self.step_mm * disc(radius / MM, self.step_mm)
        sizes = self._sizes(len(offsets_mm))
        coordinates = np.array([chart.coordinates(offsets_mm * MM) for chart in charts])
        arrays = self._map_variables(sizes, offsets_mm, coordinates)
        if has_surfaces:
            arrays |= self._surface_variables(sizes)
        return Layout(sizes, arrays, {"radius_mm": radius / MM})

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the blocks of subjects, and the choice."""
        count = len(blocks(sizes["participant"], self.subjects_per_task))
        each = _MAP_SECONDS + _POSITION_SECONDS * sizes["position"]
        maps = parallel_tasks(_map, count, [], each * self.subjects_per_task * sizes["target"])
        return maps + parallel_tasks(_choose, 1, maps, 1 + 0.02 * sizes["participant"])

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of one task's maps, and of one block of the choice."""
        poses = sizes["position"] * sizes["angle_deg"]
        mapping = _MAP_BYTES * self.subjects_per_task * sizes["target"] * poses
        positions = min(sizes["position"], _positions_per_block(sizes))
        choosing = _CHOICE_BYTES * sizes["participant"] * positions * sizes["angle_deg"]
        disk = _DISK_BYTES * sizes["participant"] * sizes["target"] * poses
        memory = WORKER_MEMORY + _SEARCH_MEMORY + max(mapping, choosing)
        return Footprint(memory, disk, remedy="take larger steps under [group]")

    def restate(self, store: Store) -> None:
        """Give the doses for the field that the subjects' own stores now state theirs for."""
        stated = read_result(store, GroupResult)
        result = stated.dosed_as({name: self.members.results(name) for name in stated.targets})
        if result != stated:
            store.rewrite_files(Task(_choose).name, _result_files(store, result))

    def _sizes(self, positions: int) -> dict[str, int]:
        sizes = {
            "participant": len(self.members.participants),
            "target": len(self.members.targets),
            "position": positions,
            "angle_deg": len(self.angles),
        }
        if np.prod(list(sizes.values()), dtype=float) > _MOST_VALUES:
            raise InputError(
                f"{self.out}: the maps would hold over {_MOST_VALUES:.0e} values. Take larger "
                "steps under [group]."
            )
        return sizes

    def _map_variables(
        self, sizes: dict[str, int], offsets_mm: Floats, coordinates: Floats
    ) -> dict[str, Variable]:
        members = self.members
        file = {"participant": self.subjects_per_task}
        chunk = {"target": 1}
        if sizes["position"] > _positions_per_block(sizes):
            chunk["position"] = _POSITION_CHUNK
        matrices = {name: sizes[name] for name in ("participant", "target", "position")}
        scores = {name: sizes[name] for name in ("target", "position", "angle_deg")}
        angles_deg = np.degrees(self.angles).round(9)
        return {
            "participant": constant_variable(
                members.participants, "participant", "who is in the group"
            ),
            "target": constant_variable(members.targets, "target", "the targets' names"),
            "angle_deg": constant_variable(angles_deg, "angle_deg", "from the midline"),
            "offset_mm": constant_variable(
                offsets_mm, "position uv", "on a round head: right, and forwards"
            ),
            "coordinates": constant_variable(
                coordinates, "target position pair", "nasion_inion and left_right"
            ),
            "value": Variable(sizes, "the objective at 1 A/µs, over any errors", file, chunk),
            "field": Variable(sizes, "the same without penalties and errors", file, chunk),
            "lift_mm": Variable(sizes, "how far the coil backs off; NaN if barred", file, chunk),
            "matrix_mm": Variable(
                matrices | {"row": 4, "column": 4}, "at angle 0, before any lift", file, chunk
            ),
            "score": Variable(scores, "the group's objective"),
        }

    def _surface_variables(self, sizes: Sizes) -> dict[str, Variable]:
        by_target = {"target": sizes["target"], "vertex": 2 * FSAVERAGE_VERTICES}
        return {
            "surface": Variable(
                {"participant": sizes["participant"]} | by_target,
                "‖E‖ on fsaverage5, left then right, at the own best pose",
                {"participant": self.subjects_per_task},
            ),
            "surface_mean": Variable(by_target, "the group's mean of `surface`"),
            "surface_std": Variable(by_target, "the group's std of `surface`"),
        }


def _positions_per_block(sizes: Sizes) -> int:
    chunk_values = max(1, sizes["participant"]) * _POSITION_CHUNK * sizes["angle_deg"]
    return _POSITION_CHUNK * max(1, int(_BLOCK_VALUES / chunk_values))


def _scalp_site(field: Store) -> ScalpSite:
    site = read_result(field, PoseFigures).scalp
    if site is None:
        raise InputError(f"{field.path}: it has no landmarks, which the group needs. Give a cap.")
    return site


def _map(job: GroupJob, store: Store, index: int) -> None:
    rows = blocks(store.sizes["participant"], job.subjects_per_task)[index]
    participants = job.members.participants[rows]
    maps = [
        _subject_map(job, store, participant, column)
        for participant in participants
        for column in range(len(job.members.targets))
    ]
    for name in filter(store.has, maps[0]):
        values = np.array([found[name] for found in maps])
        store.write(name, values.reshape(len(participants), -1, *values.shape[1:]), rows)


def _subject_map(job: GroupJob, store: Store, participant: str, column: int) -> dict[str, Floats]:
    """Return the values of each stored array for one participant and one target."""
    target = job.members.targets[column]
    search = job.members.search(participant, target)
    field = job.members.field(participant, target)
    landmarks = np.array(_scalp_site(field).landmarks_mm) * MM
    system = ScalpSystem(stored_scalp(search.store), landmarks)
    chart = SharedChart(store.read("coordinates", column, 0))
    grid = SharedGrid(chart, store.attributes["radius_mm"] * MM, job.step_mm * MM, job.angles)
    errors = job.errors.drawn_errors() if job.errors else None
    found = map_on_shared_grid(search.landscape(), system, grid, errors, search.result().best.pose)
    no_surface = np.full(2 * FSAVERAGE_VERTICES, np.nan)
    return {
        "value": found.values,
        "field": found.fields,
        "lift_mm": found.lifts / MM,
        "matrix_mm": in_mm(found.frames),
        "surface": field.read("fsaverage") if field.has("fsaverage") else no_surface,
    }


def _choose(job: GroupJob, store: Store, _: int) -> None:
    job.check_inputs(store)
    rule = Rule(job.objective, job.quantile, job.relative, job.resamples, job.seed)
    searches = {target: job.members.results(target) for target in job.members.targets}
    placements = {}
    scores = []
    warnings = []
    for column, target in enumerate(job.members.targets):
        maps = _group_maps(job, store, column)
        with failing_in(f"{job.out}, target {target}"):
            placements[target], score = choose_placement(maps, searches[target], rule)
        scores.append(score)
        inner_radius_mm = max(store.attributes["radius_mm"] - job.step_mm, 0)
        if np.linalg.norm(placements[target].offset_mm) > inner_radius_mm:
            warnings.append(f"the best pose for {target} is on the map's edge. Widen the search.")
    store.write("score", np.array(scores))
    if store.has("surface"):
        surfaces = np.ma.masked_invalid(store.read("surface"))
        store.write("surface_mean", surfaces.mean(axis=0).filled(np.nan))
        store.write("surface_std", surfaces.std(axis=0, ddof=1).filled(np.nan))
    result = GroupResult(placements, tuple(warnings)).dosed_as(searches)
    for name, content in _result_files(store, result).items():
        store.write_file(name, content)


def _group_maps(job: GroupJob, store: Store, column: int) -> GroupMaps:
    return GroupMaps(
        names=job.members.participants,
        blocks=blocks(store.sizes["position"], _positions_per_block(store.sizes)),
        values_at=lambda block: store.read("value", _ALL, column, block),
        fields_at=lambda position, angle: store.read("field", _ALL, column, position, angle),
        allowed_at=lambda block: np.isfinite(store.read("lift_mm", _ALL, column, block)),
        coordinates=store.read("coordinates", column),
        offsets=store.read("offset_mm") * MM,
        angles=job.angles,
        averaged=job.errors is not None,
    )


def _result_files(store: Store, result: GroupResult) -> dict[str, bytes]:
    files = {
        f"{target}.csv": _poses_table(store, column, placement)
        for column, (target, placement) in enumerate(result.targets.items())
    }
    return files | {FINDINGS: result_file(result)}


def _poses_table(store: Store, column: int, placement: CommonPlacement) -> bytes:
    """Tabulate the common pose on each head with its dose, for the subjects who have one."""
    position = int(np.linalg.norm(store.read("offset_mm") - placement.offset_mm, axis=1).argmin())
    angle = int(np.abs(store.read("angle_deg") - placement.midline_deg).argmin())
    frames = from_mm(store.read("matrix_mm", _ALL, column, position))
    lifts = MM * store.read("lift_mm", _ALL, column, position, angle)
    poses = lifted(turned(frames, np.full(len(frames), np.radians(placement.midline_deg))), lifts)
    doses = np.array([member.didt_a_per_us for member in placement.participants.values()], float)
    dosed = np.isfinite(doses)
    names = np.array(list(placement.participants))[dosed].tolist()
    return poses_csv(names, poses[dosed], A_PER_US * doses[dosed])
