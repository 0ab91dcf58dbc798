"""What every basis does: solve for sources, orthogonalise their fields, and test the result.

solve → gram → spectrum → modes → (the method's own way to `currents`) → validate
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hpcfield.anatomy.cortex import cortical_normals
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import blocks
from hpcfield.bases import modes, training
from hpcfield.bases.validity import ValidRegion
from hpcfield.batch.job import Footprint, Layout, Sizes, Task, stage
from hpcfield.batch.jobs.solving import BLOCK, FLOPS, PointsJob, scalp_of, solver_footprint
from hpcfield.batch.settings import Count, Number, Seed
from hpcfield.batch.solver_choice import SolverChoice
from hpcfield.coils.coil import PlacedCoil
from hpcfield.errors import located
from hpcfield.store import basis, variables
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store

DEFAULT_RANK = 256
_SKELETON = 2200  # points, for estimates
_RANK_FOR_TOLERANCE = 384
_OVERSAMPLING = 3  # sources solved per mode
_HELD_OUT = 64
_PANEL = 8 * basis.POINT_CHUNK  # points per task of the orthogonalisation

Stages = Mapping[str, list[Task]]


class BasisOptions(SolverChoice):
    method: Literal["modes", "msp"] = "modes"
    rank: Annotated[Count, Field(ge=1, le=2048)] = DEFAULT_RANK  # with a tolerance, the most
    tolerance: Annotated[Number, Field(ge=1e-4, lt=0.5)] | None = None
    training: Literal["coils", "noise"] = "coils"
    dipoles: Annotated[Count, Field(ge=30, le=9000, multiple_of=3)] = 3000
    seed: Seed = 0

    @model_validator(mode="before")
    @classmethod
    def _leave_room_for_tolerance(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("tolerance") is not None:
            return {"rank": _RANK_FOR_TOLERANCE, **values}
        return values

    @model_validator(mode="after")
    def _options_suit_method(self) -> Self:
        other, name = ("modes", "training") if self.method == "msp" else ("msp", "dipoles")
        if getattr(self, name) != BasisOptions.model_fields[name].default:
            raise ValueError(f"{name} belongs to the method {other}. Choose that, or remove it.")
        return self


class BasisJob(PointsJob, BasisOptions):
    kind = "basis"
    equalise: ClassVar[bool]  # whether all training fields count the same, whatever their size

    @abstractmethod
    def method_variables(self, scalp: Scalp) -> dict[str, Variable]:
        """The method's fixed arrays, among them skeleton_mm."""

    @abstractmethod
    def training_source(self, store: Store, row: int) -> PlacedCoil: ...

    @abstractmethod
    def currents_tasks(self, sizes: Sizes, stages: Stages) -> list[Task]:
        """The tasks that lead to `currents`; the last one writes them."""

    def method_scratch(self, store: Store) -> dict[str, Variable]:
        return {}

    def first_tasks(self) -> list[Task]:
        """What must be done before the training sources exist."""
        return []

    @property
    def n_training(self) -> int:
        return -(-_OVERSAMPLING * self.rank // BLOCK) * BLOCK

    @property
    def n_sources(self) -> int:
        return self.n_training + _HELD_OUT

    def layout(self) -> Layout:
        points, notes = self.checked_points()
        head = self.head.load()
        normals = cortical_normals(head, points) if isinstance(head, Head) else np.nan * points
        return Layout(
            {"nodes": self.head.count_nodes(), "points": len(points)},
            {
                **variables.point_variables(points),
                **variables.scalp_variables(head.scalp),
                **self.method_variables(head.scalp),
                "normal": known(normals.astype("f4"), "point xyz", "across the cortex, inwards"),
                "inside": known(head.contains(points), "point", "whether it is in the head"),
                "error": Variable(
                    {"held_out": _HELD_OUT},
                    "relative vector error against direct solves, for unseen coils and poses",
                ),
            },
            {"valid_region": basis.region_attribute(ValidRegion.of(head.scalp))},
            notes,
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        panels = len(blocks(sizes["points"], _PANEL))
        product = 6 * min(sizes["points"], _PANEL) * self.n_sources**2 / FLOPS
        solving = self.block_seconds(sizes) + 0.2
        first = self.first_tasks()
        allocate = stage(_allocate, 1, [], 0.1, scratch=True)
        count = len(blocks(self.n_sources, BLOCK))
        solve = stage(_solve, count, allocate + first, solving, scratch=True)
        gram = stage(_gram, panels, solve + allocate, product, scratch=True)
        spectrum = stage(_spectrum, 1, gram, 0.3)
        build = stage(
            _modes, panels, spectrum + solve[: len(blocks(self.n_training, BLOCK))], product
        )
        stages = {"allocate": allocate, "gram": gram, "spectrum": spectrum, "modes": build}
        own = self.currents_tasks(sizes, stages)
        validate = stage(_validate, 1, own[-1:] + build + solve[self.n_training // BLOCK :], 2)
        return first + allocate + solve + gram + spectrum + build + own + validate

    def footprint(self, sizes: Sizes) -> Footprint:
        field = 12 * sizes["points"]
        panel = 12 * min(sizes["points"], _PANEL) * (self.n_sources + 3 * self.rank)
        return solver_footprint(
            self.chosen,
            sizes["nodes"],
            memory=max(panel, 4e8, 3 * BLOCK * field),
            disk=(field + 12 * _SKELETON) * self.rank + 3 * field + 3 * sizes["nodes"],
            scratch=field * self.n_sources,
        )

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        errors, rank = store.read("error").astype(float), store.shape("modes")[0]
        found = {
            "rank": rank,
            "mean_error": errors.mean().item(),
            "worst_error": errors.max().item(),
        }
        if errors.mean() <= (self.tolerance or 0.05):
            return found, []
        goal = f", not the tolerance of {self.tolerance:.2%}" if self.tolerance else ""
        return found, [
            f"{self.out}: {rank} modes reach a mean error of {errors.mean():.2%}{goal}. Raise the "
            "rank for a better basis."
        ]

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        return (
            f"{findings['rank']} modes, error {findings['mean_error']:.2%} "
            f"(worst {findings['worst_error']:.2%})"
        )

    def random_coil(self, store: Store, stream: int, row: int) -> PlacedCoil:
        rng = np.random.default_rng([self.seed, stream, row])
        with located(self.head.source):
            return training.random_placement(scalp_of(store), basis.read_region(store), rng)

    def sources(self, store: Store, rows: slice) -> list[PlacedCoil]:
        """Training sources, then held-out coils."""
        return [
            self.training_source(store, row)
            if row < self.n_training
            else self.random_coil(store, 1, row - self.n_training)
            for row in range(rows.start, rows.stop)
        ]


def _panel(store: Store, index: int) -> slice:
    return blocks(store.sizes["points"], _PANEL)[index]


def _allocate(job: BasisJob, store: Store, _: int) -> None:
    n_points, n = store.sizes["points"], job.n_sources
    store.add_scratch(
        {
            "fields": Variable(
                {"source": n, "point": n_points, "xyz": 3},
                "E of each source",
                file={"source": BLOCK, "point": min(_PANEL, n_points)},
            ),
            "gram": Variable(
                {"panel": len(blocks(n_points, _PANEL)), "source": n, "other": n},
                "each panel's inner products",
                file={"panel": 1},
                dtype="float64",
            ),
            **job.method_scratch(store),
        }
    )


def _solve(job: BasisJob, store: Store, index: int) -> None:
    rows = blocks(job.n_sources, BLOCK)[index]
    store.write("scratch/fields", job.response(store).forward(job.sources(store, rows)), rows)


def _gram(_: BasisJob, store: Store, index: int) -> None:
    fields = store.read("scratch/fields", slice(None), _panel(store, index))
    store.write("scratch/gram", modes.gram(fields), index)


def _spectrum(job: BasisJob, store: Store, _: int) -> None:
    products = store.read("scratch/gram").sum(axis=0)
    mixing = modes.mixing_matrix(products, job.n_training, job.rank, job.tolerance, job.equalise)
    n_points, n_skeleton = store.sizes["points"], store.shape("skeleton_mm")[0]
    store.add_variables(
        {
            "mixing": known(mixing, "mode source", "the modes in terms of the training fields"),
            **basis.mode_variables(len(mixing), n_points, min(_PANEL // 2, n_points), n_skeleton),
        }
    )


def _modes(job: BasisJob, store: Store, index: int) -> None:
    panel = _panel(store, index)
    fields = store.read("scratch/fields", slice(job.n_training), panel)
    store.write("modes", modes.combine(store.read("mixing"), fields), slice(None), panel)


def _validate(job: BasisJob, store: Store, _: int) -> None:
    """Evaluate the held-out sources as a sweep would, from the stored arrays."""
    rows, currents = slice(job.n_training, job.n_sources), basis.read_currents(store)
    dadt = np.array([source.dadt(currents.positions) for source in job.sources(store, rows)])
    weights = np.tensordot(dadt, currents.moments)
    wrong, whole = np.zeros(_HELD_OUT), np.zeros(_HELD_OUT)
    for panel in blocks(store.sizes["points"], _PANEL):
        exact = store.read("scratch/fields", rows, panel)
        fields = modes.combine(weights, store.read("modes", slice(None), panel))
        inside = ~np.isnan(exact)
        wrong += np.sum((fields - exact) ** 2, axis=(1, 2), where=inside, dtype=np.float64)
        whole += np.sum(exact**2, axis=(1, 2), where=inside, dtype=np.float64)
    store.write("error", np.sqrt(wrong / whole))
