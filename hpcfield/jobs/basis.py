"""What every basis does: solve for sources, orthogonalise their fields, and test the result.

solve → gram → spectrum → modes → (the method's own way to `currents`) → validate
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from hpcfield.anatomy.scalp import Scalp
from hpcfield.arrays import Floats, blocks
from hpcfield.bases import modes, training
from hpcfield.bases.validity import ValidRegion
from hpcfield.coils.coil import PlacedCoil
from hpcfield.engine.job import Footprint, Layout, Sizes, Task, parallel_tasks
from hpcfield.errors import errors_at
from hpcfield.jobs.resident import resident_subject, stored_scalp
from hpcfield.jobs.solving import FLOPS, VECTOR_BYTES, PointsJob, solver_footprint
from hpcfield.kernels.half import to_half, to_single
from hpcfield.kernels.threads import side_by_side
from hpcfield.model.points import area_variables
from hpcfield.model.solving import BLOCK
from hpcfield.options.bases import BasisOptions
from hpcfield.store import basis, variables
from hpcfield.store.layout import Variable, constant_variable
from hpcfield.store.store import Store

_USUAL_SKELETON = 2200  # points, for estimates
_OVERSAMPLING = 3  # sources solved per mode
_HELD_OUT = 64
_PANEL = 8 * basis.POINT_CHUNK  # points per task of the orthogonalisation
_POOR_ERROR = 0.05  # the mean error that is warned of, unless a tolerance is given

# A rough basis has an error of about half a per cent by its rank. The slack of its solves adds a
# tenth to that, and so does this.
_ROUNDING = 1.5e-3  # the relative error of a typical field by the rounding of the modes
_ROUNDED_SHARE = 0.27  # of their size that rounded modes take on the disk
CANDIDATES = "candidates"  # the size that only a rough basis has

TRAINING_STREAM = 0  # of the random numbers
_HELD_OUT_STREAM = 1

Stages = Mapping[str, list[Task]]


@dataclass(frozen=True)
class BasisResult:
    """A basis's size, and its relative errors for coils and poses that it has not seen."""

    rank: int
    mean_error: float
    worst_error: float
    warnings: tuple[str, ...]

    @property
    def headline(self) -> str:
        """The result in a few words."""
        return f"{self.rank} modes, error {self.mean_error:.2%} (worst {self.worst_error:.2%})"


class BasisJob(PointsJob, BasisOptions):
    """Computes a basis. Each method is a subclass."""

    kind = "basis"
    equalise: ClassVar[bool]  # whether all training fields count the same, whatever their size
    description: ClassVar[str]  # for a paper's methods

    @abstractmethod
    def method_variables(self, scalp: Scalp) -> dict[str, Variable]:
        """Return the method's fixed arrays, among them skeleton_mm."""

    @abstractmethod
    def training_source(self, store: Store, row: int) -> PlacedCoil:
        """Return one of the sources whose fields the modes are made of."""

    @abstractmethod
    def currents_tasks(self, sizes: Sizes, stages: Stages) -> list[Task]:
        """List the tasks that lead to `currents`. The last one writes them."""

    def method_scratch(self, store: Store) -> dict[str, Variable]:
        """Return the method's intermediate arrays."""
        return {}

    def first_tasks(self, sizes: Sizes) -> list[Task]:
        """List what must be done before the training sources exist."""
        return []

    def training_count(self, sizes: Sizes) -> int:
        """Return the number of training sources that are solved, which fill whole blocks."""
        return whole_blocks(_OVERSAMPLING * self.rank)

    def source_count(self, sizes: Sizes) -> int:
        """Count the sources that are solved: those for training, then the held-out ones."""
        return self.training_count(sizes) + _HELD_OUT

    def method_sizes(self, points: int, places: Floats | None = None) -> Sizes:
        """Return what the method adds to the sizes of a basis of so many points.

        `places` are those within the head, once they are known.
        """
        return {}

    def examples(self, store: Store) -> Floats | None:
        """Return the sources that the modes should fit, if those are not just the solved ones.

        Each row has the weights that combine the solved sources into one.
        """
        return None

    def estimate_sizes(self, upstream: Mapping[Path, Sizes]) -> Sizes:
        """Estimate the nodes, the points and the method's own sizes."""
        sizes = super().estimate_sizes(upstream)
        return {**sizes, **self.method_sizes(sizes["points"])}

    @classmethod
    def made(cls, store: Store) -> bool:
        """Tell whether a store is a basis of this class's method."""
        method = cls.defaults().method
        return super().made(store) and store.attributes["parameters"]["method"] == method

    @classmethod
    def result(cls, store: Store) -> BasisResult:
        """Sum up the stored errors."""
        errors = store.read("error").astype(float)
        rank = store.shape("modes")[0]
        tolerance = store.attributes["parameters"]["tolerance"]
        warnings = []
        if errors.mean() > (tolerance or _POOR_ERROR):
            wanted = f", not the tolerance of {tolerance:.2%}" if tolerance else ""
            warnings.append(
                f"{rank} modes reach a mean error of {errors.mean():.2%}{wanted}. Raise the rank "
                "for a better basis."
            )
        return BasisResult(rank, errors.mean().item(), errors.max().item(), tuple(warnings))

    def layout(self) -> Layout:
        """Check the head and the points, and lay out the method's sources."""
        points, notes = self.checked_points()
        anatomy = resident_subject(self.head).anatomy
        normals = anatomy.normals_at(points).astype(np.float32)
        inside = anatomy.head.contains(points)
        arrays = {
            **variables.point_variables(points),
            **area_variables(self.points, anatomy),
            **variables.scalp_variables(anatomy.scalp),
            **self.method_variables(anatomy.scalp),
            "normal": constant_variable(normals, "point xyz", "across the cortex, inwards"),
            "inside": constant_variable(inside, "point", "whether it is in the head"),
            "error": Variable(
                {"held_out": _HELD_OUT},
                "relative vector error against direct solves, for unseen coils and poses",
            ),
        }
        sizes = {"nodes": self.head.count_nodes(), "points": len(points)}
        sizes |= self.method_sizes(len(points), points[inside])
        attributes = {"valid_region": basis.region_attribute(ValidRegion.of(anatomy.scalp))}
        return Layout(sizes, arrays, attributes, notes)

    def tasks(self, sizes: Sizes) -> list[Task]:
        """List the tasks that all methods share, round the method's own."""
        panels = len(blocks(sizes["points"], _PANEL))
        panel_seconds = 6 * min(sizes["points"], _PANEL) * self.source_count(sizes) ** 2 / FLOPS
        block_count = len(blocks(self.source_count(sizes), BLOCK))
        block_seconds = self.block_seconds(sizes) + 0.2

        first = self.first_tasks(sizes)
        allocate = [Task(_allocate, scratch=True)]
        solve = parallel_tasks(_solve, block_count, allocate + first, block_seconds, scratch=True)
        for_training = solve[: len(blocks(self.training_count(sizes), BLOCK))]
        held_out = solve[self.training_count(sizes) // BLOCK :]
        gram = parallel_tasks(_gram, panels, solve + allocate, panel_seconds, scratch=True)
        spectrum = parallel_tasks(_spectrum, 1, gram, 0.3)
        combine = parallel_tasks(_modes, panels, spectrum + for_training, panel_seconds)
        stages = {"allocate": allocate, "gram": gram, "spectrum": spectrum, "modes": combine}
        currents = self.currents_tasks(sizes, stages)
        validate = parallel_tasks(_validate, 1, currents[-1:] + combine + held_out, 2)
        return first + allocate + solve + gram + spectrum + combine + currents + validate

    def footprint(self, sizes: Sizes) -> Footprint:
        """Estimate the needs of the solver, of a panel, and of the stored fields."""
        field = VECTOR_BYTES * sizes["points"]
        panel = (
            VECTOR_BYTES * min(sizes["points"], _PANEL) * (self.source_count(sizes) + 3 * self.rank)
        )
        rough = is_rough(sizes)
        mode = field * (_ROUNDED_SHARE if rough else 1) + VECTOR_BYTES * _USUAL_SKELETON
        return solver_footprint(
            self.solver_method,
            sizes["nodes"],
            memory=max(panel, 4e8, 3 * BLOCK * field),
            disk=mode * self.rank + 3 * field + 3 * sizes["nodes"],
            scratch=field * self.source_count(sizes) / (2 if rough else 1),
        )

    def random_coils(self, store: Store, stream: int, rows: Iterable[int]) -> list[PlacedCoil]:
        """Return coils at random poses, each of which depends only on seed, stream and row."""
        place = partial(training.random_placement, stored_scalp(store), basis.read_region(store))
        generators = (np.random.default_rng([self.seed, stream, row]) for row in rows)
        with errors_at(self.head.source):
            return side_by_side(*(partial(place, rng) for rng in generators))

    def random_coil(self, store: Store, stream: int, row: int) -> PlacedCoil:
        """Return one of the `random_coils`."""
        return self.random_coils(store, stream, [row])[0]

    def slack(self, sizes: Sizes) -> float:
        """Return the slack of the solves that the basis is made from."""
        return self.solver_method.basis_slack if is_rough(sizes) else 0

    def sources(self, store: Store, rows: slice) -> list[PlacedCoil]:
        """Return some of the sources. The held-out coils follow those for training."""
        count = self.training_count(store.sizes)
        return [
            self.training_source(store, row)
            if row < count
            else self.random_coil(store, _HELD_OUT_STREAM, row - count)
            for row in range(rows.start, rows.stop)
        ]


def whole_blocks(sources: float) -> int:
    """Round a number of sources up to whole blocks."""
    return BLOCK * math.ceil(sources / BLOCK)


def is_rough(sizes: Sizes) -> bool:
    """Tell whether a basis is solved and stored only as precisely as its rank deserves."""
    return CANDIDATES in sizes


def _read_fields(store: Store, sources: slice, points: slice) -> Floats:
    return to_single(store.read("scratch/fields", sources, points))


def _panels(store: Store) -> list[slice]:
    return blocks(store.sizes["points"], _PANEL)


def _allocate(job: BasisJob, store: Store, _: int) -> None:
    points = store.sizes["points"]
    sources = job.source_count(store.sizes)
    fields = Variable(
        {"source": sources, "point": points, "xyz": 3},
        "E of each source",
        file={"source": BLOCK, "point": min(_PANEL, points)},
        dtype="float16" if is_rough(store.sizes) else "float32",
    )
    gram = Variable(
        {"panel": len(_panels(store)), "source": sources, "other": sources},
        "each panel's inner products",
        file={"panel": 1},
        dtype="float64",
    )
    store.add_scratch({"fields": fields, "gram": gram, **job.method_scratch(store)})


def _solve(job: BasisJob, store: Store, index: int) -> None:
    rows = blocks(job.source_count(store.sizes), BLOCK)[index]
    is_training = rows.start < job.training_count(store.sizes)
    slack = job.slack(store.sizes) if is_training else job.slack(store.sizes) / 2
    fields = job.response(store).forward(job.sources(store, rows), slack)
    store.write("scratch/fields", to_half(fields) if is_rough(store.sizes) else fields, rows)


def _gram(_: BasisJob, store: Store, index: int) -> None:
    fields = _read_fields(store, slice(None), _panels(store)[index])
    store.write("scratch/gram", modes.gram(fields, rough=is_rough(store.sizes)), index)


def _spectrum(job: BasisJob, store: Store, _: int) -> None:
    products = store.read("scratch/gram").sum(axis=0)
    count = job.training_count(store.sizes)
    rough = is_rough(store.sizes)
    mixing = modes.mixing_matrix(
        products, count, job.rank, job.tolerance, job.equalise, job.examples(store), rough=rough
    )
    description = "the modes in terms of the training fields"
    arrays = {"mixing": constant_variable(mixing, "mode source", description)}
    points = store.sizes["points"]
    if rough:
        steps = modes.rounding_steps(mixing, products[:count, :count], points, _ROUNDING)
        arrays["rounding_step"] = constant_variable(
            steps, "mode", "of which its values are multiples"
        )
    skeleton = store.shape("skeleton_mm")[0]
    per_file = min(_PANEL // 2, points)
    store.add_variables(
        arrays | basis.mode_variables(len(mixing), points, per_file, skeleton, rounded=rough)
    )


def _modes(job: BasisJob, store: Store, index: int) -> None:
    panel = _panels(store)[index]
    fields = _read_fields(store, slice(job.training_count(store.sizes)), panel)
    combined = modes.combine(store.read("mixing"), fields)
    if is_rough(store.sizes):
        modes.round_modes(combined, store.read("rounding_step"))
    store.write("modes", combined, slice(None), panel)


def _validate(job: BasisJob, store: Store, _: int) -> None:
    """Evaluate the held-out sources as a sweep would, from the stored arrays."""
    held_out = slice(job.training_count(store.sizes), job.source_count(store.sizes))
    currents = basis.read_currents(store)
    dadt = np.array([source.dadt(currents.positions) for source in job.sources(store, held_out)])
    weights = np.tensordot(dadt, currents.moments)
    squares = np.zeros((2, _HELD_OUT))
    for panel in _panels(store):
        exact = _read_fields(store, held_out, panel)
        fields = modes.combine(weights, store.read("modes", slice(None), panel))
        squares += modes.squared_errors(fields, exact)
    store.write("error", np.sqrt(squares[0] / squares[1]))
