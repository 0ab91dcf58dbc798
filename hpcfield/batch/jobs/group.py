"""The best common placement: each subject's map on a shared chart, then the choice."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from hpcfield.anatomy.chart import disc
from hpcfield.anatomy.coordinates import ScalpSystem
from hpcfield.arrays import A_PER_US, MM, Bools, Floats, Ints, blocks
from hpcfield.batch.inputs import Input, StoreInput, hashed
from hpcfield.batch.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.optimize import circle, search_behind
from hpcfield.batch.jobs.placement import PlacementOptions
from hpcfield.batch.jobs.solving import scalp_of
from hpcfield.batch.settings import Count, Number, Seed, Settings
from hpcfield.coils.poses import lifted, tilted, turned
from hpcfield.errors import ComputeError, InputError
from hpcfield.formats.pose_table import poses_csv
from hpcfield.formats.standard_brain import FSAVERAGE_VERTICES
from hpcfield.store import basis, targeting, variables
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store
from hpcfield.targeting import group
from hpcfield.targeting.group_summary import summarise
from hpcfield.targeting.pose_map import PoseMap
from hpcfield.targeting.search import Search, survey_offsets

_PER_TASK = 2  # subjects, in a small group
_MOST_TASKS = 64
_WIDENING = 20 * MM  # the most that the subjects' spread adds to the search's radius
_ATTITUDES = 256  # samples of lift and tilt
_ALIKE = 2e-3
_MOST_VALUES = 2e9


class GroupOptions(Settings):
    objective: group.Rule = "mean"
    quantile: Annotated[Number, Field(gt=0, le=0.5)] = 0.25
    relative: bool = False  # whether each subject counts by the share of their own optimum
    step_mm: Annotated[Number, Field(ge=0.5, le=20)] = 2.0
    step_deg: Annotated[Number, Field(ge=1, le=90)] = 5.0
    resamples: Annotated[Count, Field(ge=20, le=10_000)] = 1000
    seed: Seed = 0

    @model_validator(mode="after")
    def _quantile_suits(self) -> Self:
        if (
            self.quantile != GroupOptions.model_fields["quantile"].default
            and self.objective != "quantile"
        ):
            raise ValueError('quantile belongs to objective = "quantile". Set that, or remove it.')
        return self


class Members(Input):
    """The folders of the subjects, each with the stores of every target."""

    folder: Path
    participants: tuple[str, ...]
    targets: tuple[str, ...]

    def stores(self, participant: str, target: str) -> tuple[StoreInput, StoreInput]:
        """The optimisation, and its field."""
        own = self.folder / participant
        return StoreInput(path=own / f"{target}.zarr"), StoreInput(
            path=own / f"{target}_field.zarr"
        )

    def read_stores(self) -> list[Path]:
        pairs = (self.stores(name, target) for name in self.participants for target in self.targets)
        return [store.path for pair in pairs for store in pair]

    def fingerprint(self) -> str:
        keys = [Store(path).key for path in self.read_stores()]
        return hashed([self.participants, self.targets, keys])


class GroupJob(Job, GroupOptions):
    kind, phase = "group", 2
    members: Members
    errors: PlacementOptions | None = None

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        return self._sizes(len(disc(30, self.step_mm)))

    def _sizes(self, positions: int) -> Sizes:
        members, angles = self.members, len(circle(self.step_deg))
        counts = {"participant": len(members.participants), "target": len(members.targets)}
        return counts | {"position": positions, "angle_deg": angles}

    @property
    def per_task(self) -> int:
        return max(_PER_TASK, -(-len(self.members.participants) // _MOST_TASKS))

    def layout(self) -> Layout:
        members, centres, radius, mapped = self.members, [], 0.0, 0
        for target in members.targets:
            pairs = [members.stores(name, target) for name in members.participants]
            fields = [field.open("field") for _, field in pairs]
            sites = [field.read_findings()[0]["scalp"]["above_target"] for field in fields]
            chart, spread = group.SharedChart.amid(np.array(sites))
            searched = search_behind(pairs[0][0])[0].search_radius_mm * MM
            centres.append(chart.centre)
            radius = max(radius, searched + min(spread, _WIDENING))
            mapped = sum(field.has("fsaverage") for field in fields)
        offsets = self.step_mm * disc(radius / MM, self.step_mm)
        sizes = dict(self._sizes(len(offsets)))
        if np.prod(list(sizes.values()), dtype=float) > _MOST_VALUES:
            raise InputError(
                f"{self.out}: the maps would hold over {_MOST_VALUES:.0e} values. Take larger "
                "steps under [group]."
            )
        file, each = (
            {"participant": self.per_task},
            {k: sizes[k] for k in ("participant", "target")},
        )
        chunk, matrix = {"target": 1}, {"row": 4, "column": 4}
        places = [group.SharedChart(centre).coordinates(offsets * MM) for centre in centres]
        arrays = {
            "participant": known(members.participants, "participant", "who is in the group"),
            "target": known(members.targets, "target", "the targets' names"),
            "angle_deg": known(
                np.degrees(circle(self.step_deg)).round(9), "angle_deg", "from the midline"
            ),
            "offset_mm": known(offsets, "position uv", "on a round head: right, and forwards"),
            "coordinates": known(places, "target position pair", "nasion_inion and left_right"),
            "value": Variable(sizes, "the objective at 1 A/µs, over any errors", file, chunk),
            "field": Variable(sizes, "the same without penalties and errors", file, chunk),
            "lift_mm": Variable(sizes, "how far the coil backs off; NaN if barred", file, chunk),
            "matrix_mm": Variable(
                each | {"position": len(offsets)} | matrix,
                "at angle 0, before any lift",
                file,
                chunk,
            ),
            "score": Variable(
                {k: sizes[k] for k in ("target", "position", "angle_deg")}, "the group's objective"
            ),
        }
        if mapped:
            vertices, left = (
                {"vertex": 2 * FSAVERAGE_VERTICES},
                "‖E‖ on fsaverage5, left then right",
            )
            arrays["surface"] = Variable(each | vertices, f"{left}, at the own best pose", file)
            for name in ("mean", "std"):
                arrays[f"surface_{name}"] = Variable(
                    {"target": sizes["target"]} | vertices, f"the group's {name} of `surface`"
                )
        return Layout(sizes, arrays, {"radius_mm": radius / MM})

    def tasks(self, sizes: Sizes) -> list[Task]:
        count = len(blocks(sizes["participant"], self.per_task))
        maps = stage(_map, count, [], 3 * self.per_task * sizes["target"])
        return maps + stage(_choose, 1, maps, 1 + 0.02 * sizes["participant"])

    def footprint(self, sizes: Sizes) -> Footprint:
        maps = 4 * sizes["participant"] * sizes["position"] * sizes["angle_deg"]
        return Footprint(WORKER_MEMORY + 5e8 + 7 * maps, 3.3 * maps * sizes["target"])

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        return store.read_findings()

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        return "; ".join(
            f"{name}: mean loss {found['mean_loss']:.1%}"
            for name, found in findings["targets"].items()
        )


def _cells(job: GroupJob, store: Store, margin: float = 0) -> Ints:
    return disc(store.attributes["radius_mm"] + margin / MM, job.step_mm)


def _map(job: GroupJob, store: Store, index: int) -> None:
    rows, members = blocks(store.sizes["participant"], job.per_task)[index], job.members
    own = members.participants[rows]
    found = [
        _one_map(job, store, *members.stores(name, target), column)
        for name in own
        for column, target in enumerate(members.targets)
    ]
    for name in found[0]:
        if store.has(name):
            values = np.array([each[name] for each in found])
            store.write(name, values.reshape(len(own), -1, *values.shape[1:]), rows)


def _one_map(
    job: GroupJob, store: Store, optimum: StoreInput, field: StoreInput, column: int
) -> dict[str, Floats]:
    (behind, source), solved = search_behind(optimum), field.open("field")
    landmarks = np.array(solved.read_findings()[0]["scalp"]["landmarks_mm"]) * MM
    system = ScalpSystem(scalp_of(source), landmarks)
    errors, step, angles = job.errors and job.errors.errors, job.step_mm * MM, circle(job.step_deg)
    cells = _cells(job, store, group.SHRINKAGE * errors.reach + 1.5 * step if errors else 0)
    radius, inner = step * np.hypot(*cells.T).max(), slice(store.sizes["position"])
    centre = store.read("coordinates", column, 0)
    chart = group.ChartOnHead(group.SharedChart(centre), system, radius)
    candidates = behind.candidates_on(source, chart)
    search = Search(
        candidates, basis.read_currents(source), survey_offsets(radius), behind.tolerance
    )
    frames = candidates.frames(step * cells)
    frames = turned(frames, system.midline_angles(-frames[:, :3, 2]))
    functionals, lifts = search.map(frames, angles, tuple(source.read("auxiliary_order")))
    objective = targeting.read_objective(source)
    values = objective(functionals)
    if errors:
        values = chart.expected(PoseMap.of(step, cells, values), step * cells[inner], errors)
        if errors.lifts.any() or errors.tilts.any():  # these cost about the same share everywhere
            best = variables.from_mm(source.read("best_matrix_mm"))[None]
            moved = lifted(
                best.repeat(len(errors.lifts[:_ATTITUDES]), 0), errors.lifts[:_ATTITUDES]
            )
            exact = objective(
                search.exact(np.vstack([best, tilted(moved, errors.tilts[:_ATTITUDES])]))
            )
            values *= exact[1:].mean() / exact[0]
    unmapped = np.full(2 * FSAVERAGE_VERTICES, np.nan)
    return {
        "value": values,
        "field": objective.without_penalty()(functionals[inner]),
        "lift_mm": np.where(behind.allows(angles, lifts), lifts / MM, np.nan)[inner],
        "matrix_mm": variables.in_mm(frames[inner]),
        "surface": solved.read("fsaverage") if solved.has("fsaverage") else unmapped,
    }


def _twins(values: Floats, lifts: Floats, angles: Floats) -> Bools:
    """The poses, (position, angle), that have the handle forwards and gain nothing by that."""
    mean = np.where(np.isfinite(lifts), values, -np.inf).mean(axis=0)
    turned_round = np.roll(mean, len(angles) // 2, axis=1)
    return (np.abs(angles) > np.pi / 2) & (turned_round >= mean * (1 - _ALIKE * np.sign(mean)))


def _choose(job: GroupJob, store: Store, _: int) -> None:
    job.members.check_unchanged(store, "members")
    members, angles = job.members, circle(job.step_deg)
    scores, findings, cautions = [], {}, []
    for column, target in enumerate(members.targets):
        values, lifts = (store.read(name, slice(None), column) for name in ("value", "lift_mm"))
        flat, permitted = (
            values.reshape(len(values), -1),
            np.isfinite(lifts).reshape(len(values), -1),
        )
        if not permitted.all(axis=0).any():
            raise ComputeError(
                f"{job.out}: no pose for {target} is allowed on every head. Use the clearance "
                "'lift', or a larger distance."
            )
        searches = [search_behind(members.stores(n, target)[0]) for n in members.participants]
        own = np.where(permitted, flat, -np.inf).max(axis=1)
        if not job.errors:
            own = np.maximum(own, [s.read_findings()[0]["best"]["value"] for _, s in searches])
        signed = searches[0][0].goal.kind in ("direction", "normal")
        choice = group.choose(
            flat / np.abs(own[:, None]) if job.relative else flat,
            permitted.all(axis=0) & ~_twins(values, lifts, angles).ravel(),
            job.objective, job.quantile, job.resamples, job.seed,
        )  # fmt: skip
        position, angle = divmod(choice.best, len(angles))
        field = store.read("field", slice(None), column, position, angle)
        wanted = searches[0][0].wanted_v_per_m
        doses = np.where(field > 0, wanted / field.clip(1e-30), np.nan)
        coordinates, offsets = store.read("coordinates", column), store.read("offset_mm")
        findings[target] = summarise(
            choice, flat, own, coordinates, offsets, np.degrees(angles),
            signed=signed,
            names=members.participants, doses=doses,
        ) | {"wanted_v_per_m": wanted}  # fmt: skip
        frames = variables.from_mm(store.read("matrix_mm", slice(None), column, position))
        poses = lifted(
            turned(frames, np.full(len(own), angles[angle])), MM * lifts[:, position, angle]
        )
        didt = A_PER_US * np.nan_to_num(doses, nan=1)
        store.write_file(f"{target}.csv", poses_csv(list(members.participants), poses, didt))
        scores.append(choice.scores.reshape(values.shape[1:]))
        if np.hypot(*offsets[position]) > max(store.attributes["radius_mm"] - job.step_mm, 0):
            cautions.append(f"the best pose for {target} is on the map's edge. Widen the search.")
    store.write("score", np.array(scores))
    if store.has("surface"):
        maps = np.ma.masked_invalid(store.read("surface"))
        store.write("surface_mean", maps.mean(axis=0).filled(np.nan))
        store.write("surface_std", maps.std(axis=0, ddof=1).filled(np.nan))
    store.write_findings({"targets": findings}, cautions)
