"""The FMM-LU factor of a head: panels, level by level and colour by colour, then a trial."""

from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.batch.cache import kept
from hpcfield.batch.heads import HeadInput
from hpcfield.batch.job import WORKER_MEMORY, Footprint, Job, Layout, Sizes, Task
from hpcfield.batch.solver_choice import Factoring, Lu, Method
from hpcfield.errors import ComputeError, located
from hpcfield.solvers.bem.blocks import block_zeros, column_norms
from hpcfield.solvers.bem.solver import BemSolver, facets_for
from hpcfield.solvers.fmm_lu import levels
from hpcfield.solvers.fmm_lu.factorisation import factor_panel
from hpcfield.solvers.fmm_lu.matrix import Matrix
from hpcfield.solvers.fmm_lu.skeleton import precision
from hpcfield.solvers.fmm_lu.substitution import substitute
from hpcfield.solvers.fmm_lu.updates import State
from hpcfield.store.factor import StoredPanels, factor_bytes, write_panel
from hpcfield.store.layout import known
from hpcfield.store.store import Store

_USELESS = 0.5  # residual of the trial, beyond which a factor does not even precondition
_REMEDY = "loosen the solver's `tolerance` and give a `residual`, or use the solver bem"


class FactorJob(Job, Factoring):
    kind = "factor"
    head: HeadInput

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        facets = self.facets(self.head.count_nodes())
        return _sizes(facets, levels.usual_levels(facets))

    def layout(self) -> Layout:
        head = self.head.load()
        with located(self.head.source):
            facets = facets_for(head, self.in_si())
        return Layout(
            _sizes(len(facets), levels.count_levels(facets.centres)),
            {
                "centre_m": known(facets.centres, "facet axis", "in the order of the unknowns"),
                "contrast": known(facets.contrasts, "facet", "(σin - σout) / (σin + σout)"),
            },
            {"precision": np.dtype(precision(self.tolerance)).newbyteorder("<").str},
        )

    def tasks(self, sizes: Sizes) -> list[Task]:
        places = levels.schedule(sizes["facets"], sizes["levels"])
        seconds = self.factor_seconds(sizes["facets"]) / len(places)
        tasks: list[Task] = []
        before: tuple[Task, ...] = ()
        for _, group in groupby(enumerate(places), lambda item: item[1].earlier):
            before = tuple(Task(_panel, i, before, seconds, follows=True) for i, _ in group)
            tasks += before
        return [*tasks, Task(_trial, 0, before, 1 + 5e-6 * sizes["facets"], follows=True)]

    def footprint(self, sizes: Sizes) -> Footprint:
        facets, size = sizes["facets"], self.factor_bytes(sizes["facets"])
        memory = WORKER_MEMORY + 2500 * facets + 8e8 * min(1, size / 5e9)
        return Footprint(memory, size, setup_seconds=5e-5 * facets, remedy=_REMEDY)

    def findings(self, store: Store) -> tuple[dict[str, Any], list[str]]:
        return store.read_findings()

    @staticmethod
    def headline(findings: Mapping[str, Any]) -> str:
        return f"{findings['bytes'] / 1e9:.2f} GB, residual {findings['residual']:.1e}"

    def solver(self, store: Store) -> BemSolver:
        self.head.check_unchanged(store, "head")
        return kept(
            "solver",
            store.key,
            lambda: BemSolver(self.head.load(), self.in_si()),
            frees=("response", "modes", "matrix"),
        )


def factor_jobs(method: Method, head: HeadInput | None, out: Path) -> list[Job]:
    """The factor that a job which writes `out` needs first, if any. Its key gives its name."""
    if head is None or not isinstance(method, Lu) or method.factor:
        return []
    job = FactorJob.checked(
        out=out, head=head, **method.model_dump(include=set(Factoring.model_fields))
    )
    name = f"factor-{job.identity()['key'][:16]}.zarr"
    return [job.model_copy(update={"out": Path(method.folder or out.parent) / name})]


def _sizes(facets: int, count: int) -> Sizes:
    return {"facets": facets, "levels": count, "panels": len(levels.schedule(facets, count))}


def _panel(job: FactorJob, store: Store, index: int) -> None:
    solver = job.solver(store)
    matrix = kept("matrix", store.key, lambda: Matrix.of(solver.operator))
    place = levels.schedule(store.sizes["facets"], store.sizes["levels"])[index]
    level = kept("level", (store.key, place.depth), lambda: levels.at(matrix.centres, place.depth))
    state = State(len(matrix.centres), StoredPanels(store, place.earlier))
    panel = factor_panel(matrix, state, level.boxes(state.active, place), job.tolerance)
    write_panel(store, index, panel)


def _trial(job: FactorJob, store: Store, _: int) -> None:
    """Solve for a uniform dB/dt along each axis, and apply the FMM's matrix to the solutions."""
    solver = job.solver(store)
    arms = solver.facets.centres - solver.facets.centres.mean(axis=0)
    b, x = block_zeros(2, len(arms), 3)
    b[:, :3] = np.cross(arms, solver.loads)
    x[:, :3] = substitute(StoredPanels(store, store.sizes["panels"]), b[:, :3])
    residual = float(np.hypot.reduce(column_norms(solver.operator.apply(x) - b)))
    residual /= float(np.hypot.reduce(column_norms(b)))
    if not residual < _USELESS:
        raise ComputeError(
            f"{job.out}: the factor leaves a residual of {residual:.2g}, so it is of no use. "
            "Tighten the solver's `tolerance`, or use the solver bem."
        )
    store.write_findings({"bytes": factor_bytes(store), "residual": residual}, [])
