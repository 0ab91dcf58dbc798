"""The mode basis of Hasan et al.: an adjoint solve per mode, then equivalent sources."""

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import MM, Floats, blocks
from hpcfield.bases import training
from hpcfield.bases.huygens import HuygensSurfaces
from hpcfield.bases.modes import gram
from hpcfield.bases.spanning import SampledSources
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.caches import worker_cache
from hpcfield.engine.job import Sizes, Task, parallel_tasks
from hpcfield.jobs.basis import (
    CANDIDATES,
    TRAINING_STREAM,
    BasisJob,
    Stages,
    is_rough,
    whole_blocks,
)
from hpcfield.jobs.resident import stored_scalp
from hpcfield.kernels.ordering import morton_codes
from hpcfield.kernels.threads import meanwhile
from hpcfield.model.solving import BLOCK
from hpcfield.store.basis import read_mode_panels
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store

_FEWEST_ROUGH_POINTS = 50_000
_FEWEST_ROUGH_CELLS = 500  # that hold a point; a hemisphere has more
_CELL = 10 * MM
_MOST_ROUGH_RANK = 384
_LEAST_ROUGH_TOLERANCE = 0.005
_CANDIDATES_PER_MODE = 6
_CHOSEN_PER_MODE = 1.75  # These give as good a basis as three per mode that are taken at random.
_CANDIDATE_SECONDS = 3e-3
_DEPENDENT = 1e-4  # the least eigenvalue of the rounded modes' Gram matrix, relative to the largest

_noise_sites = worker_cache()
_chosen = worker_cache()
_chosen_coils = worker_cache()  # by their rows among the candidates, on the worker that chose them


class ModesJob(BasisJob):
    """A basis whose modes are trained on random coils, or on white noise."""

    equalise = True
    description = "modes (Hasan et al. 2025)"

    def method_sizes(self, points: int, places: Floats | None = None) -> Sizes:
        """Make a basis rough if it is as large as a cortex, and of the usual precision.

        The same rank makes the basis of a small region far more precise, however dense its points.
        """
        is_wide = places is None or _count_cells(places) >= _FEWEST_ROUGH_CELLS
        is_large = is_wide and points >= _FEWEST_ROUGH_POINTS
        is_usual = self.rank <= _MOST_ROUGH_RANK and (self.tolerance or 1) >= _LEAST_ROUGH_TOLERANCE
        if self.training == "coils" and is_large and is_usual:
            return {CANDIDATES: whole_blocks(_CANDIDATES_PER_MODE * self.rank)}
        return {}

    def training_count(self, sizes: Sizes) -> int:
        """Return the number of training sources. White noise needs only one for each mode."""
        if self.training == "noise":
            return self.rank
        if is_rough(sizes):
            return whole_blocks(_CHOSEN_PER_MODE * self.rank)
        return super().training_count(sizes)

    def first_tasks(self, sizes: Sizes) -> list[Task]:
        """List the choice of the coils that are solved, if there are more candidates."""
        if is_rough(sizes):
            return [Task(_choose, seconds=_CANDIDATE_SECONDS * sizes[CANDIDATES])]
        return []

    def examples(self, store: Store) -> Floats | None:
        """Return all candidates in terms of the chosen ones, if there are such."""
        return store.read("candidate_weights") if is_rough(store.sizes) else None

    def method_variables(self, scalp: Scalp) -> dict[str, Variable]:
        """Return the two surfaces between which the currents are fitted."""
        surfaces = HuygensSurfaces.of(scalp)
        return {
            "skeleton_mm": constant_variable(
                surfaces.skeleton / MM, "skeleton xyz", "sites of `currents`"
            ),
            "shell_mm": constant_variable(
                surfaces.shell / MM, "shell xyz", "where they were fitted"
            ),
        }

    def method_scratch(self, store: Store) -> dict[str, Variable]:
        """Return the potentials on the outer surface."""
        dims = {"mode": self.rank, "shell": store.shape("shell_mm")[0], "xyz": 3}
        return {"potentials": Variable(dims, "of each mode's currents", file={"mode": BLOCK})}

    def training_source(self, store: Store, row: int) -> PlacedCoil:
        """Return a random coil, or a layer of random dipoles."""
        if self.training == "coils":
            if is_rough(store.sizes):
                row = int(_chosen.get(store.key, lambda: store.read("chosen"))[row])
            known: dict[int, PlacedCoil] = _chosen_coils.get(store.key, dict)
            return known.get(row) or self.random_coil(store, TRAINING_STREAM, row)
        sites = _noise_sites.get(store.key, lambda: training.noise_sites(stored_scalp(store)))
        return training.white_noise(sites, np.random.default_rng([self.seed, TRAINING_STREAM, row]))

    def currents_tasks(self, sizes: Sizes, stages: Stages) -> list[Task]:
        """List the adjoint solves, and the fit of their equivalent currents."""
        count = len(blocks(self.rank, BLOCK))
        seconds = 1.3 * self.block_seconds(sizes) + 0.5
        after = stages["modes"] + stages["allocate"]
        adjoint = parallel_tasks(_adjoint, count, after, seconds, scratch=True)
        return adjoint + parallel_tasks(_fit, 1, adjoint, 3)


def _count_cells(points: Floats) -> int:
    cells = ((points - points.min(axis=0)) / _CELL).astype(np.int32)
    return len(np.unique(morton_codes(cells)))


def _choose(job: ModesJob, store: Store, _index: int) -> None:
    """Choose the random coils of which all others can best be combined."""
    rows = np.arange(store.sizes[CANDIDATES])
    _, coils = meanwhile(
        lambda: job.response(store),  # which this worker needs next
        lambda: job.random_coils(store, TRAINING_STREAM, rows.tolist()),
    )
    sampled = SampledSources(coils, stored_scalp(store))
    span = sampled.leading(job.training_count(store.sizes))
    _chosen_coils.get(store.key, dict).update({row: coils[row] for row in span.chosen.tolist()})
    weights = sampled.weights(span, rows).astype(np.float32)
    store.add_variables(
        {
            "chosen": constant_variable(span.chosen, "source", "which candidate it is"),
            "candidate_weights": constant_variable(
                weights, "candidate source", "each random coil in terms of those that were solved"
            ),
        }
    )


def _surfaces(store: Store) -> HuygensSurfaces:
    return HuygensSurfaces(store.read("skeleton_mm") * MM, store.read("shell_mm") * MM)


def _adjoint(job: ModesJob, store: Store, index: int) -> None:
    rows = blocks(job.rank, BLOCK)[index]
    if rows.start >= store.shape("modes")[0]:  # the tolerance asked for fewer modes
        return
    modes = np.nan_to_num(store.read("modes", rows), copy=False)
    slack = job.slack(store.sizes)
    currents = job.response(store).adjoint(modes, slack)
    potentials = _surfaces(store).potentials(currents, slack)
    missing = rows.stop - rows.start - len(potentials)
    store.write("scratch/potentials", np.pad(potentials, ((0, missing), (0, 0), (0, 0))), rows)


def _fit(_job: ModesJob, store: Store, _index: int) -> None:
    rank = store.shape("modes")[0]
    potentials = store.read("scratch/potentials", slice(rank))
    moments = _surfaces(store).fit(potentials).moments
    if is_rough(store.sizes):
        # The currents give a field's inner products with the modes. Rounded modes are not quite
        # orthonormal, so the best weights follow from those by least squares.
        products = sum(gram(panel, rough=True) for _, panel in read_mode_panels(store))
        inverse = np.linalg.pinv(products, _DEPENDENT, hermitian=True)
        moments = (moments @ inverse).astype(np.float32)
    store.write("currents", moments)
