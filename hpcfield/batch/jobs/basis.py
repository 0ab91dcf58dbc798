"""The mode basis of Hasan et al.: forward solves, orthogonalisation, adjoint solves, and a test.

solve → gram → spectrum → modes → adjoint → fit → validate
"""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, model_validator

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, blocks
from hpcfield.bases import modes, training
from hpcfield.bases.huygens import HuygensSurfaces
from hpcfield.bases.validity import ValidRegion
from hpcfield.batch.cache import kept
from hpcfield.batch.job import Footprint, Layout, Sizes, Task
from hpcfield.batch.jobs.solving import BLOCK, WORKER_MEMORY, PointsJob, SolverName
from hpcfield.batch.settings import Count, Number, Seed, Settings
from hpcfield.coils.coil import PlacedCoil
from hpcfield.errors import located
from hpcfield.solvers.registry import solver_method
from hpcfield.store import basis, variables
from hpcfield.store.layout import Variable, known
from hpcfield.store.store import Store

DEFAULT_RANK = 256
_RANK_FOR_TOLERANCE = 384
_OVERSAMPLING = 2.5  # training coils per mode
_HELD_OUT = 64
_PANEL = 8 * basis.POINT_CHUNK  # points per task of the orthogonalisation
_FLOPS = 3e10  # of one core, for estimates
_SHELL = 7000  # points, for estimates


class BasisOptions(Settings):
    method: Literal["modes"] = "modes"
    solver: SolverName = "fem"
    rank: Annotated[Count, Field(ge=1, le=2048)] = DEFAULT_RANK  # with a tolerance, the most
    tolerance: Annotated[Number, Field(ge=1e-4, lt=0.5)] | None = None
    training: Literal["coils", "noise"] = "coils"
    seed: Seed = 0

    @model_validator(mode="before")
    @classmethod
    def _leave_room_for_tolerance(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("tolerance") is not None:
            return {"rank": _RANK_FOR_TOLERANCE, **values}
        return values


class BasisJob(PointsJob, BasisOptions):
    kind = "basis"

    @property
    def n_training(self) -> int:
        if self.training == "noise":
            return self.rank
        return int(np.ceil(_OVERSAMPLING * self.rank / BLOCK)) * BLOCK

    @property
    def n_sources(self) -> int:
        return self.n_training + _HELD_OUT

    def layout(self) -> Layout:
        points, notes = self.checked_points()
        scalp = self.head.load().scalp
        surfaces = HuygensSurfaces.of(scalp)
        return Layout(
            {"nodes": self.head.count_nodes(), "points": len(points)},
            {
                **variables.point_variables(points),
                **variables.scalp_variables(scalp),
                "skeleton_mm": known(surfaces.skeleton / MM, "skeleton xyz", "sites of `currents`"),
                "shell_mm": known(surfaces.shell / MM, "shell xyz", "where they were fitted"),
                "error": Variable(
                    {"held_out": _HELD_OUT},
                    "relative vector error against direct solves, for unseen coils and poses",
                ),
            },
            {"valid_region": basis.region_attribute(ValidRegion.of(scalp))},
            notes,
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        block = BLOCK * solver_method(self.solver).solve_seconds * sizes["nodes"]
        panels = range(len(blocks(sizes["points"], _PANEL)))
        product = 6 * min(sizes["points"], _PANEL) * self.n_sources**2 / _FLOPS
        huygens = 6 * BLOCK * sizes["nodes"] * _SHELL / _FLOPS / 1.5

        def stage(action: Any, count: int, after: list[Task], seconds: float) -> list[Task]:
            scratch = action in (_allocate, _solve, _gram, _adjoint)
            return [Task(action, i, tuple(after), seconds, scratch) for i in range(count)]

        allocate = stage(_allocate, 1, [], 0.1)
        solve = stage(_solve, len(blocks(self.n_sources, BLOCK)), allocate, block + 0.2)
        gram = stage(_gram, len(panels), solve + allocate, product)
        spectrum = stage(_spectrum, 1, gram, 0.3)
        build = stage(_modes, len(panels), spectrum + solve, product)
        adjoint = stage(_adjoint, len(blocks(self.rank, BLOCK)), build + allocate, block + huygens)
        fit = stage(_fit, 1, adjoint, 4)
        validate = stage(_validate, 1, fit + build + solve[self.n_training // BLOCK :], 2)
        return allocate + solve + gram + spectrum + build + adjoint + fit + validate

    def footprint(self, sizes: Sizes) -> Footprint:
        method, field = solver_method(self.solver), 12 * sizes["points"]
        panel = 12 * min(sizes["points"], _PANEL) * (self.n_sources + 3 * self.rank)
        return Footprint(
            memory=WORKER_MEMORY
            + method.memory * sizes["nodes"]
            + max(panel, 4e8, 3 * BLOCK * field),
            disk=(field + 12 * _SHELL / 2) * self.rank + 3 * field,
            scratch=field * self.n_sources + 12 * _SHELL * self.rank,
            setup_seconds=method.prepare_seconds * sizes["nodes"],
        )

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        errors, rank = store.read("error"), store.shape("modes")[0]
        found = {
            "rank": rank,
            "mean_error": float(errors.mean()),
            "worst_error": float(errors.max()),
        }
        if errors.mean() <= (self.tolerance or 0.05):
            return found, []
        goal = f", not the tolerance of {self.tolerance:.2%}" if self.tolerance else ""
        return found, [
            f"{self.out}: {rank} modes reach a mean error of {errors.mean():.2%}{goal}. Raise the "
            "rank for a better basis."
        ]


def scalp_of(store: Store) -> Scalp:
    return kept("scalp", store.key, lambda: variables.read_scalp(store))


def _sources(job: BasisJob, store: Store, rows: slice) -> list[PlacedCoil]:
    """Training sources, then held-out ones. Each has its own random stream."""
    scalp, region = scalp_of(store), basis.read_region(store)
    sources = []
    for row in range(rows.start, rows.stop):
        held_out = row >= job.n_training
        rng = np.random.default_rng([job.seed, held_out, row - held_out * job.n_training])
        if job.training == "noise" and not held_out:
            sites = kept("noise sites", store.key, lambda: training.noise_sites(scalp))
            sources.append(training.white_noise(sites, rng))
        else:
            with located(job.head.source):
                sources.append(training.random_placement(scalp, region, rng))
    return sources


def _surfaces(store: Store) -> HuygensSurfaces:
    return HuygensSurfaces(store.read("skeleton_mm") * MM, store.read("shell_mm") * MM)


def _panel(store: Store, index: int) -> slice:
    return blocks(store.sizes["points"], _PANEL)[index]


def _allocate(job: BasisJob, store: Store, _: int) -> None:
    n_points, n = store.sizes["points"], job.n_sources
    store.add_scratch(
        {
            "fields": Variable(
                {"source": n, "point": n_points, "xyz": 3},
                "E of each source",
                file={"source": BLOCK},
                chunk={"point": _PANEL // 2},
            ),
            "gram": Variable(
                {"panel": len(blocks(n_points, _PANEL)), "source": n, "other": n},
                "each panel's inner products",
                file={"panel": 1},
                dtype="float64",
            ),
            "potentials": Variable(
                {"mode": job.rank, "shell": store.shape("shell_mm")[0], "xyz": 3},
                "of each mode's currents",
                file={"mode": BLOCK},
            ),
        }
    )


def _solve(job: BasisJob, store: Store, index: int) -> None:
    rows = blocks(job.n_sources, BLOCK)[index]
    store.write("scratch/fields", job.response(store).forward(_sources(job, store, rows)), rows)


def _gram(_: BasisJob, store: Store, index: int) -> None:
    fields = store.read("scratch/fields", slice(None), _panel(store, index))
    store.write("scratch/gram", modes.gram(fields), index)


def _spectrum(job: BasisJob, store: Store, _: int) -> None:
    products = store.read("scratch/gram").sum(axis=0)
    mixing = modes.mixing_matrix(products, job.n_training, job.rank, job.tolerance)
    n_points, n_skeleton = store.sizes["points"], store.shape("skeleton_mm")[0]
    store.add_variables(
        {
            "mixing": known(mixing, "mode source", "the modes in terms of the training fields"),
            **basis.mode_variables(len(mixing), n_points, min(_PANEL, n_points), n_skeleton),
        }
    )


def _modes(job: BasisJob, store: Store, index: int) -> None:
    panel = _panel(store, index)
    fields = store.read("scratch/fields", slice(job.n_training), panel)
    store.write("modes", modes.combine(store.read("mixing"), fields), slice(None), panel)


def _adjoint(job: BasisJob, store: Store, index: int) -> None:
    rows = blocks(job.rank, BLOCK)[index]
    if rows.start >= store.shape("modes")[0]:  # the tolerance asked for fewer modes
        return
    currents = job.response(store).adjoint(np.nan_to_num(store.read("modes", rows), copy=False))
    found = _surfaces(store).potentials(currents)
    missing = rows.stop - rows.start - len(found)
    store.write("scratch/potentials", np.pad(found, ((0, missing), (0, 0), (0, 0))), rows)


def _fit(_: BasisJob, store: Store, __: int) -> None:
    potentials = store.read("scratch/potentials", slice(store.shape("modes")[0]))
    store.write("currents", _surfaces(store).fit(potentials).moments)


def _validate(job: BasisJob, store: Store, _: int) -> None:
    """Evaluate the held-out sources as a sweep would, from the stored arrays."""
    rows, currents = slice(job.n_training, job.n_sources), basis.read_currents(store)
    dadt = np.array([source.dadt(currents.positions) for source in _sources(job, store, rows)])
    weights = np.tensordot(dadt, currents.moments)
    wrong, whole = np.zeros(_HELD_OUT), np.zeros(_HELD_OUT)
    for panel in blocks(store.sizes["points"], _PANEL):
        exact = store.read("scratch/fields", rows, panel)
        fields = modes.combine(weights, store.read("modes", slice(None), panel))
        inside = ~np.isnan(exact)
        wrong += np.sum((fields - exact) ** 2, axis=(1, 2), where=inside, dtype=np.float64)
        whole += np.sum(exact**2, axis=(1, 2), where=inside, dtype=np.float64)
    store.write("error", np.sqrt(wrong / whole))
