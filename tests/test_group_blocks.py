"""The group's choice reads its maps in blocks, so that its memory does not grow with them."""

from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from hpcfield.analysis.dose import Dose
from hpcfield.anatomy.chart import disc
from hpcfield.arrays import blocks
from hpcfield.errors import InputError
from hpcfield.jobs.group import GroupJob
from hpcfield.jobs.members import Members
from hpcfield.targeting.common_placement import GroupMaps, Rule, choose_placement
from hpcfield.targeting.space import circle


@pytest.mark.parametrize("objective", ["mean", "worst", "quantile"])
def test_blocks_of_any_size_give_the_same_placement(objective):
    rng = np.random.default_rng(3)
    values = rng.integers(1, 500, (7, 30, 6)).astype(np.float32)  # whose sums are exact
    allowed = rng.random(values.shape) < 0.95
    allowed[0, :4] = False
    sites = rng.random((30, 2))
    searches = 7 * [SimpleNamespace(dose=Dose(100, 1, None), objective="magnitude")]

    def placed(size):
        maps = GroupMaps(
            names=list("abcdefg"),
            blocks=blocks(30, size),
            values_at=lambda block: values[:, block],
            fields_at=lambda position, angle: values[:, position, angle],
            allowed_at=lambda block: allowed[:, block],
            coordinates=sites,
            offsets=sites,
            angles=circle(np.pi / 3),
            averaged=True,
        )
        placement, scores = choose_placement(maps, searches, Rule(objective, 0.3, False, 50, 0))
        return asdict(placement), scores.tolist()

    assert placed(1) == placed(4) == placed(30)


def group_of(count, **options):
    members = Members(folder=Path(), participants=tuple(map(str, range(count))), targets=("M1",))
    return GroupJob(out=Path("group.zarr"), members=members, **options)


def test_the_plan_bounds_the_positions_and_the_memory_stays_small():
    job = group_of(1000, step_mm=1, step_deg=1)
    sizes = job.estimate_sizes({})
    assert sizes["position"] == len(disc(job.members.search_radius_mm + 20, 1))
    assert job.footprint(sizes).memory < 4e9


def test_maps_that_are_too_large_are_refused_by_the_plan():
    with pytest.raises(InputError, match="Take larger steps"):
        group_of(10_000, step_mm=1, step_deg=1).estimate_sizes({})
