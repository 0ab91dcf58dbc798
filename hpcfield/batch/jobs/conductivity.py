"""Uncertainty of conductivities: solve the best pose for each sample, then split the variance."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from hpcfield.anatomy.head import Head
from hpcfield.anatomy.tissues import conductivities_by_tag, element_conductivity, tissue_name
from hpcfield.arrays import blocks
from hpcfield.batch import cache
from hpcfield.batch.heads import HeadInput
from hpcfield.batch.inputs import StoreInput
from hpcfield.batch.job import Footprint, Job, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.factor import factor_jobs
from hpcfield.batch.jobs.optimize import search_behind
from hpcfield.batch.jobs.solving import solver_footprint, with_factor
from hpcfield.batch.settings import Count, Number, Seed, Settings
from hpcfield.batch.solver_choice import SolverChoice
from hpcfield.coils.coil import PlacedCoil
from hpcfield.errors import InputError
from hpcfield.store import targeting, variables
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store
from hpcfield.targeting.conductivity import Surrogate, log_uniform, unit_samples

_SPREAD = 1.5  # the default range: this factor either side of a tissue's value
_PER_TASK = 4
_INTERVAL = (0.025, 0.975)
_UNEXPLAINED = 0.05  # of the variance, above which the shares are in doubt


def _by_tag(ranges: dict[int | str, tuple[float, float]]) -> dict[int, tuple[float, float]]:
    low, high = (conductivities_by_tag({k: v[end] for k, v in ranges.items()}) for end in (0, 1))
    for tag in low:
        if low[tag] >= high[tag]:
            raise InputError(f"the range of {tissue_name(tag)} must rise. Give low, then high.")
    return {tag: (low[tag], high[tag]) for tag in low}


class ConductivityOptions(Settings):
    samples: Annotated[Count, Field(ge=8, le=4096)] = 64
    # S/m by tissue. If any is given, only these vary.
    ranges: Annotated[dict[int | str, tuple[Number, Number]], AfterValidator(_by_tag)] = Field(
        default_factory=dict
    )
    seed: Seed = 0


class ConductivityJob(Job, ConductivityOptions, SolverChoice):
    kind = "conductivity"
    optimum: StoreInput
    head: HeadInput

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        return {"nodes": self.head.count_nodes()}

    def tetrahedra(self) -> Head:
        return self.head.tetrahedra("varying conductivities by tissue")

    def prerequisites(self) -> list[Job]:
        return factor_jobs(self.chosen, self.head, self.out)

    def layout(self) -> Layout:
        search, source = search_behind(self.optimum)
        search.coil.check_unchanged(source, "coil")
        present = np.unique(self.tetrahedra().tags)
        if absent := set(self.ranges) - set(present.tolist()):
            raise InputError(
                f"{self.head.source}: no element has tag {absent.pop()}, for which a range is "
                f"given. The head has {', '.join(map(tissue_name, present))}."
            )
        tags = np.array(list(self.ranges) or present)
        usual = element_conductivity(tags, self.head.conductivities)
        ranges = np.array(list(self.ranges.values()) or np.outer(usual, [1 / _SPREAD, _SPREAD]))
        if self.samples < 2 * len(tags) + 2:
            raise InputError(
                f"{self.out}: {len(tags)} tissues need at least {2 * len(tags) + 2} samples. Take "
                "more, or give ranges for fewer tissues."
            )
        drawn = log_uniform(unit_samples(self.samples, len(tags), self.seed), ranges)
        samples, tissues, file = (
            {"sample": self.samples},
            {"tissue": len(tags)},
            {"sample": _PER_TASK},
        )
        return Layout(
            self.estimate_sizes({}),
            {
                **variables.XYZ,
                "tissue": known([tissue_name(tag) for tag in tags], "tissue", "that are varied"),
                "tag": known(tags, "tissue", "in the mesh"),
                "range": known(ranges, "tissue end", "of the log-uniform conductivity, in S/m"),
                "conductivity": known(drawn, "sample tissue", "in S/m"),
                "value": Variable(samples, "the objective at the best pose, V/m at 1 A/µs", file),
                "mean_E": Variable(samples | {"xyz": 3}, "the target's mean field", file),
                "share": Variable(tissues, "of the variance, due to this tissue alone"),
                "total_share": Variable(tissues, "the same with its interactions"),
            },
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        method = self.chosen
        each = (method.prepare_seconds / 2 + 16 * method.solve_seconds) * method.unknowns(
            sizes["nodes"]
        )
        solve = stage(_solve, len(blocks(self.samples, _PER_TASK)), [], _PER_TASK * each)
        return solve + stage(_split, 1, solve, 0.5)

    def footprint(self, sizes: Sizes) -> Footprint:
        return solver_footprint(self.chosen, sizes["nodes"], memory=0, disk=1e5)

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        return store.read_findings()

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        (low, high), shares = findings["interval_95"], findings["shares"]
        most = max(shares, key=shares.get)
        return f"95 % within {low:.3f} to {high:.3f} V/m, {shares[most]:.0%} due to {most}"


def _solve(job: ConductivityJob, store: Store, index: int) -> None:
    job.head.check_unchanged(store, "head")
    job.optimum.check_unchanged(store, "optimum")
    search, source = search_behind(job.optimum)
    search.coil.check_unchanged(source, "coil")
    cache.forget("response", "solver", "modes", "matrix")
    method = with_factor(job.chosen, job.head, store)
    head, goal, tags = job.tetrahedra(), targeting.read_goal(source), store.read("tag").tolist()
    coil = PlacedCoil(
        search.coil.load().without_grids(), variables.from_mm(source.read("best_matrix_mm"))
    )
    rows, fields = blocks(job.samples, _PER_TASK)[index], []
    usual = element_conductivity(head.tags, job.head.conductivities)
    for drawn in store.read("conductivity", rows):
        table = job.head.conductivities | dict(zip(tags, drawn, strict=True))
        ratios = element_conductivity(head.tags, table) / usual
        varied = replace(head, conductivity=(head.conductivity.T * ratios).T)
        fields.append(method.prepare(varied).at(goal.points).forward([coil])[0])
    objective = goal.on(np.array(fields))
    store.write("value", objective(np.eye(len(fields))), rows)
    store.write("mean_E", objective.mean, rows)


def _split(job: ConductivityJob, store: Store, _: int) -> None:
    values, names = store.read("value").astype(np.float64), store.read("tissue").tolist()
    surrogate = Surrogate.fitted(unit_samples(job.samples, len(names), job.seed), values)
    alone, total = surrogate.shares()
    trusted = surrogate.unexplained <= _UNEXPLAINED
    findings = {
        "mean": values.mean(),
        "std": values.std(ddof=1),
        "interval_95": np.quantile(
            surrogate.values(job.seed) if trusted else values, _INTERVAL
        ).tolist(),
        "shares": dict(zip(names, alone.tolist(), strict=True)),
        "total_shares": dict(zip(names, total.tolist(), strict=True)),
        "unexplained": surrogate.unexplained,
    }
    cautions = [] if trusted else [
        f"the shares' fit leaves {surrogate.unexplained:.0%} of the variance unexplained. "
        "Take more samples."
    ]  # fmt: skip
    store.write("share", alone)
    store.write("total_share", total)
    store.write_findings(findings, cautions)
