"""What is maximised, first in terms of the field and then of a few functionals of it."""

from dataclasses import dataclass

import numpy as np

from hpcfield.analysis.hot_spot import HotSpotScore
from hpcfield.arrays import Floats
from hpcfield.conventions import SCORES, ObjectiveKind
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.simd import LANES, lane_zeros, load, rsqrt, splat, store
from hpcfield.kernels.threads import in_parallel


@dataclass(frozen=True, eq=False)
class Objective:
    """From the values c of k functionals: c·linear + Σₚ weights[p] ‖c·probes[:, p]‖.

    With `hot_spot`, that is only the target's value, and the objective is the hot spot's score.
    """

    mean: Floats  # (k, 3): c·mean is the target's mean field
    linear: Floats  # (k,)
    probes: Floats  # (k, p, 3)
    weights: Floats  # (p,), negative for what is to be avoided
    hot_spot: HotSpotScore | None = None

    def __call__(self, functionals: Floats) -> Floats:
        """Return the values, (...), for functionals, (..., k)."""
        flat = np.ascontiguousarray(functionals.reshape(-1, len(self.linear)), np.float32)
        values: Floats = flat @ self.linear
        if len(self.weights):
            groups = -(-len(self.weights) // LANES)
            spare = (0, groups * LANES - len(self.weights))
            probes = lane_zeros(groups, len(self.linear), 3)
            padded = np.pad(self.probes, ((0, 0), spare, (0, 0)))
            probes[:] = padded.reshape(-1, groups, LANES, 3).transpose(1, 0, 3, 2)
            weights = np.pad(self.weights, spare).astype(np.float32)
            in_parallel(_add_norms, len(flat), 2048, flat, probes, weights, values)
        if self.hot_spot:
            values = self.hot_spot(flat, values)
        return values.reshape(functionals.shape[:-1])

    def without_penalty(self) -> "Objective":
        """Return the objective of the target alone, in V/m."""
        wanted = self.weights > 0
        return Objective(self.mean, self.linear, self.probes[:, wanted], self.weights[wanted])


@kernel
def _add_norms(
    start: int, stop: int, functionals: Floats, probes: Floats, weights: Floats, values: Floats
) -> None:
    k, sums = functionals.shape[1], np.zeros((stop - start, LANES), np.float32)
    for group in range(len(probes)):
        for row in range(start, stop):
            x = y = z = splat(0)
            for i in range(k):
                at, c = 3 * (group * k + i), functionals[row, i]
                x, y, z = (
                    x + c * load(probes, at),
                    y + c * load(probes, at + 1),
                    z + c * load(probes, at + 2),
                )
            square = x * x + y * y + z * z + 1e-30
            store(
                sums,
                row - start,
                load(sums, row - start) + load(weights, group) * square * rsqrt(square),
            )
    for row in range(start, stop):
        for lane in range(LANES):
            values[row] += sums[row - start, lane]


@dataclass(frozen=True, eq=False)
class Goal:
    """The objective in terms of E at the points of the target and of the regions to avoid."""

    kind: ObjectiveKind
    points: Floats  # (n, 3), m
    weights: Floats  # (n,): of the target's mean; zero outside it
    directions: Floats  # (n, 3): the component that counts, for "direction" and "normal"
    penalties: Floats  # (n,): the weight of the penalty on ‖E‖ in the regions to avoid

    def on(self, fields: Floats) -> Objective:
        """Return the objective for sums of these fields, (k, n, 3), in terms of their k weights."""
        mean = np.einsum("p,kpx->kx", self.weights, fields)
        linear = np.einsum("p,px,kpx->k", self.weights, self.directions, fields, optimize=True)
        avoided = self.penalties > 0
        probes = [fields[:, avoided]]
        weights = [-self.penalties[avoided]]
        if self.kind == "magnitude":
            probes.append(mean[:, None])
            weights.append(np.ones(1))
        elif self.averages_magnitude:
            probes.append(fields[:, self.weights > 0])
            weights.append(self.weights[self.weights > 0])
        return Objective(mean, linear, np.concatenate(probes, axis=1), np.concatenate(weights))

    def target_value(self, field: Floats) -> float:
        """Return the value, without any penalty, of E at the points that have a weight."""
        fields = np.zeros((1, len(self.points), 3))
        fields[0, self.weights > 0] = field
        return float(self.on(fields).without_penalty()(np.ones(1)))

    @property
    def centre(self) -> Floats:
        """The weighted mean of the target's points."""
        return self.weights @ self.points

    @property
    def averages_magnitude(self) -> bool:
        """Whether the target's value is ⟨‖E‖⟩, as it is beside any score of the hot spot."""
        return self.kind == "mean-magnitude" or self.kind in SCORES

    @property
    def needs_fields(self) -> bool:
        """Whether the field at every point matters, which only a basis can give for all poses."""
        return self.averages_magnitude or bool(self.penalties.any())

    @property
    def functional_count(self) -> int:
        """The number of its `functionals`."""
        return 4 if self.kind == "normal" else 3

    def functionals(self) -> tuple[Floats, Objective]:
        """Return the functionals, (k, n, 3), for `adjoint`, and the objective in terms of them.

        They are the three components of the mean field, and then the normal one if it is needed.
        """
        k = self.functional_count
        axes = np.broadcast_to(np.eye(3)[:, None], (3, *self.points.shape))
        directions = np.concatenate([axes, self.directions[None]])
        mean = np.eye(k, 3)
        linear = np.eye(k)[3] if self.kind == "normal" else self.weights @ self.directions
        if self.kind == "magnitude":
            objective = Objective(mean, linear, probes=mean[:, None], weights=np.ones(1))
        else:
            objective = Objective(mean, linear, probes=np.empty((k, 0, 3)), weights=np.empty(0))
        return directions[:k] * self.weights[:, None], objective
