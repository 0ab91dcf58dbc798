"""One placement for a whole group: a chart that all heads share, and the choice on it."""

from dataclasses import dataclass

import numpy as np

from hpcfield.anatomy.coordinates import ScalpSystem, off_sphere, on_sphere
from hpcfield.arrays import MM, Bools, Floats, Ints, blocks, unit
from hpcfield.coils.poses import oriented
from hpcfield.conventions import GroupRule
from hpcfield.kernels.jit import kernel
from hpcfield.kernels.threads import in_parallel
from hpcfield.targeting.placement import Errors
from hpcfield.targeting.pose_map import PoseMap

ROUND_HEAD = 110 * MM  # the radius on which proportional coordinates have their usual lengths
SHRINKAGE = 1.6  # the most by which a head's scalp is taken to be shorter than the chart
_MOST_SAMPLES = 1024  # of placement errors


@dataclass(frozen=True, eq=False)
class SharedChart:
    """Offsets along a round head from one of its sites, as proportional coordinates."""

    centre: Floats  # (nasion_inion, left_right)

    @classmethod
    def amid(cls, coordinates: Floats) -> tuple["SharedChart", float]:
        """Return the chart round the middle of some sites, and how far the farthest is."""
        directions = on_sphere(coordinates)
        middle = unit(directions.mean(axis=0))
        spread = ROUND_HEAD * np.arccos((directions @ middle).min().clip(max=1))
        return cls(off_sphere(middle[None])[0]), float(spread)

    def coordinates(self, offsets: Floats) -> Floats:
        """Return the proportional coordinates of offsets from the centre."""
        middle = on_sphere(self.centre)
        steps = offsets / ROUND_HEAD
        tangents = oriented(middle[None], middle[None], np.zeros(1))[0, :3, :2] * [-1, 1]
        angles = np.linalg.norm(steps, axis=1, keepdims=True)
        return off_sphere(np.cos(angles) * middle + np.sinc(angles / np.pi) * steps @ tangents.T)


@dataclass(frozen=True, eq=False)
class ChartOnHead:
    """The shared chart on one subject's scalp."""

    chart: SharedChart
    system: ScalpSystem
    radius: float

    def sites(self, offsets: Floats) -> Floats:
        """Return the sites on this scalp of offsets on the chart."""
        return self.system.sites(self.chart.coordinates(offsets))

    def expected(self, values: PoseMap, offsets: Floats, errors: Errors) -> Floats:
        """Return a map's mean, (offset, angle), over errors in this head's own millimetres."""
        steps = 2 * MM * np.eye(2)
        rises = np.stack(
            [self.sites(offsets + s) - self.sites(offsets - s) for s in steps], axis=-1
        )
        _, stretches, axes = np.linalg.svd(rises / (4 * MM), full_matrices=False)
        to_chart = (axes.transpose(0, 2, 1) / stretches.clip(1 / SHRINKAGE)[:, None]) @ axes
        return values.means(offsets, to_chart, errors.shifts[:_MOST_SAMPLES], errors.turns)


@dataclass(frozen=True, eq=False)
class Choice:
    """The poses that `choose` finds best, by their indices, and the scores behind them."""

    best: int
    scores: Floats  # of all poses
    left_out: Ints  # for each subject, the best for all the others
    resampled: Ints  # the best for each resample
    counts: Ints  # (resample, subject), how often each was drawn
    top_scores: Floats  # of `best`, then of each of `left_out` and of `resampled`

    @property
    def poses(self) -> Ints:
        """All chosen poses, in the order of `top_scores`."""
        return np.concatenate([[self.best], self.left_out, self.resampled])

    def followed_by(self, later: "Choice") -> "Choice":
        """Return the choice among these poses and further ones, which are numbered on."""
        is_better = later.top_scores > self.top_scores
        poses = np.where(is_better, later.poses + len(self.scores), self.poses)
        left_out, resampled = np.split(poses[1:], [len(self.left_out)])
        scores = np.concatenate([self.scores, later.scores])
        top_scores = np.maximum(self.top_scores, later.top_scores)
        return Choice(int(poses[0]), scores, left_out, resampled, self.counts, top_scores)


def choose(
    values: Floats, allowed: Bools, rule: GroupRule, quantile: float, resamples: int, seed: int
) -> Choice:
    """Choose among the allowed poses for the group, for all but each subject, and for resamples.

    `values` is (subject, pose). Of n values, the q-quantile is the one with ⌊qn⌋ below it.
    """
    n = len(values)
    counts = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), resamples)
    others = 1 - np.eye(n) if n > 1 else np.ones((1, 1))
    weights = np.vstack([np.ones(n), others, counts]).astype(np.float32)
    level = {"mean": None, "worst": 0.0, "quantile": quantile}[rule]
    table = np.ascontiguousarray(values.T, np.float32)
    order = None if level is None else np.argsort(table, axis=1).astype(np.int32)

    def scores(rows: Floats) -> Floats:
        if level is None:
            return rows @ table.T / rows.sum(axis=1, keepdims=True)
        found = np.empty((len(rows), len(table)), np.float32)
        in_parallel(_quantiles, len(table), 1024, table, order, rows, level, found)
        return found

    best = np.empty(len(weights), np.int64)
    top_scores = np.empty(len(weights))
    for part in blocks(len(weights), 64):
        candidates = np.where(allowed, scores(weights[part]), -np.inf)
        best[part] = candidates.argmax(axis=1)
        top_scores[part] = candidates.max(axis=1)
    left_out, resampled = np.split(best[1:], [n])
    return Choice(int(best[0]), scores(weights[:1])[0], left_out, resampled, counts, top_scores)


@kernel
def _quantiles(
    start: int, stop: int, table: Floats, order: Ints, weights: Floats, level: float, found: Floats
) -> None:
    for row in range(len(weights)):
        wanted = level * weights[row].sum()
        for pose in range(start, stop):
            total = 0.0
            for subject in order[pose]:
                total += weights[row, subject]
                if total > wanted:
                    found[row, pose] = table[pose, subject]
                    break
