"""A group's maps: their mean and spread, and their relation to an outcome."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield.arrays import MM, Floats
from hpcfield.errors import InputError

ALPHA = 0.05
_LEAST_COVERAGE = 0.5  # the share of the participants who must have a value at a tested point
_LEAST_FREEDOM = 3  # degrees that the model must leave


def describe_maps(maps: Floats) -> dict[str, Floats]:
    """Return the mean, the deviation and the count of maps, (participant, point), with gaps."""
    known = np.ma.masked_invalid(maps)
    return {
        "mean": known.mean(axis=0).filled(np.nan),
        "std": known.std(axis=0, ddof=1).filled(np.nan),
        "count": known.count(axis=0).astype(np.float32),
    }


@dataclass(frozen=True, eq=False)
class Design:
    """What maps are tested against: one value for each participant, and their covariates."""

    tested: Floats  # (participant,)
    covariates: Floats  # (participant, n)

    @property
    def obstacle(self) -> str | None:
        """Why no test is possible, if so."""
        others = np.column_stack([np.ones(len(self.tested)), self.covariates])
        needed = others.shape[1] + 1 + _LEAST_FREEDOM
        if len(self.tested) < needed:
            return f"the test needs at least {needed} participants, and has {len(self.tested)}"
        if np.ptp(self.tested) == 0:
            return "all participants have the same outcome or group"
        if np.linalg.matrix_rank(np.column_stack([others, self.tested])) <= others.shape[1]:
            return "a covariate is constant, or repeats another or the outcome"
        return None


def covariate_columns(values: Sequence[str | float], place: str) -> Floats:
    """Return a covariate as one column of numbers, or as a column for each category but one."""
    texts = [str(value) for value in values]
    words = sorted({text for text in texts if not _is_number(text)})
    if not words:
        return np.array(texts, float)[:, None]
    if len(words) < len(set(texts)):
        raise InputError(
            f"{place}: it mixes numbers with '{words[0]}'. Give every participant a number, or "
            "every participant a category."
        )
    return np.equal.outer(texts, words)[:, 1:].astype(float)


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """The t value and the corrected p value of each point; NaN where a point was not tested."""

    t: Floats
    p: Floats

    @classmethod
    def of(cls, maps: Floats, design: Design, permutations: int, seed: int) -> "PermutationTest":
        """Test maps, (participant, point), on both sides, against the largest |t| of permutations.

        A participant without a value at a point gets the others' mean there. That does not depend
        on the outcome, so the test keeps its level.
        """
        from nilearn.mass_univariate import permuted_ols  # slow to import

        known = np.isfinite(maps)
        summary = describe_maps(maps)
        tested = (known.mean(axis=0) >= _LEAST_COVERAGE) & (summary["std"] > 0)
        t = np.full(maps.shape[1], np.nan)
        p = np.full(maps.shape[1], np.nan)
        if not tested.any():
            return cls(t, p)
        filled = np.where(known[:, tested], maps[:, tested], summary["mean"][tested])
        found = permuted_ols(
            design.tested[:, None],
            filled.astype(np.float64),
            design.covariates if design.covariates.size else None,
            n_perm=permutations,
            random_state=seed % 2**32,
            output_type="dict",
        )
        t[tested] = found["t"][0]
        p[tested] = 10 ** -found["logp_max_t"][0]
        return cls(t, p)


@dataclass(frozen=True)
class Tested:
    """The test of one map: how many points show an effect, and the point with the largest |t|."""

    stimulation: str
    space: str
    quantity: str
    tested_points: int
    significant_points: int
    peak_t: float
    peak_p: float
    peak_mni_mm: list[float]

    @classmethod
    def of(cls, names: tuple[str, str, str], test: PermutationTest, points: Floats) -> "Tested":
        """Sum up a test at points of MNI space, for a stimulation, a space and a quantity."""
        peak = np.nanargmax(np.abs(test.t))
        return cls(
            *names,
            tested_points=int(np.isfinite(test.t).sum()),
            significant_points=int(np.sum(test.p <= ALPHA)),
            peak_t=float(test.t[peak]),
            peak_p=float(test.p[peak]),
            peak_mni_mm=(points[peak] / MM).round(1).tolist(),
        )


@dataclass(frozen=True)
class MapResult:
    """How many participants were mapped, and what each test found."""

    participants: int
    tests: tuple[Tested, ...]
    warnings: tuple[str, ...]

    @property
    def headline(self) -> str:
        """The result in a few words."""
        text = f"maps of {self.participants} participants"
        if not self.tests:
            return text
        effects = sum(test.significant_points > 0 for test in self.tests)
        return f"{text}; {effects} of {len(self.tests)} show an effect"
