"""Twelve label volumes to a group report: python benchmarks/cohort.py [FOLDER]

The study is workflows/group.toml with a commercial coil, aimed across the sulcus at M1. A folder
keeps its results, and gets cohort.jpg, the README's figure.
"""

import json
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import (
    DATA,
    FLAT,
    hpcfield,
    need_data,
    task_seconds,
)
from matplotlib.figure import Figure

from hpcfield.jobs.group import GroupJob
from hpcfield.report import figures
from hpcfield.report.gathering import gather
from hpcfield.report.markup import as_jpeg
from hpcfield.study.stages import STAGES
from hpcfield.targeting.common_placement import GroupResult

PICTURED = 3


def picture(results: Path) -> bytes:
    found, figure = gather(results, STAGES), Figure((12, 5.6), layout="constrained")
    for column, (row, target) in enumerate(
        zip(figure.subplots(2, PICTURED + 1), found.manifest.targets, strict=True)
    ):
        for axes, case in zip(row[:PICTURED], found.complete_cases(target), strict=False):
            scale = figures.field_on_cortex(axes, case, 1.6)
            axes.set_title(f"{target}, {case.participant}")
        figure.colorbar(scale, ax=row[PICTURED - 1], label="|E|, V/m at 1 A/µs", shrink=0.8)
        figures.common_map(
            row[-1], found.store(GroupJob), column, found.result(GroupResult).targets[target]
        )
        row[-1].set_title(f"{target}, mean of all {len(found.complete_cases(target))}")
    return as_jpeg(figure)


def real_study(folder: Path, checkout: Path = Path(__file__).parents[1], who: str = "*") -> Path:
    text = (checkout / "workflows/group.toml").read_text()
    text = text.replace("# direction =", "direction =").replace('"results_group"', '"results"')
    heads = json.dumps(str(DATA.resolve() / f"data/cohort/{who}_tissues.nii.gz"))
    text = text.replace('participants = "participants.tsv"', f"heads = {heads}")
    folder.mkdir(parents=True, exist_ok=True)
    coil = json.dumps(FLAT)
    (folder / "study.toml").write_text(text.replace('"figure8"', coil))
    return folder / "study.toml"


def main(folder: Path) -> None:
    need_data()
    run, results = hpcfield("run", real_study(folder)), folder / "results"
    print(f"{run.seconds / 60:.1f} minutes, {run.gigabytes:.1f} GB, the cores {run.busy:.0%} busy")
    totals: Counter[str] = Counter()
    for store in results.glob("**/*.zarr"):
        kind = json.loads((store / "zarr.json").read_text())["attributes"]["kind"]
        for name, seconds in task_seconds(store).items():
            totals[f"{kind} {name.partition('-')[0]}"] += seconds
    print("  " + ", ".join(f"{name} {seconds:.0f} s" for name, seconds in totals.most_common(9)))
    for store in sorted(results.glob("*/mesh.zarr")):
        found = json.loads((store / "findings.json").read_text())
        print(
            f"{store.parent.name}: meshed in {sum(task_seconds(store).values()):.0f} s, "
            f"{found['tetrahedra']:,} tetrahedra, {found['inverted']} inverted, volumes within "
            f"{max(map(abs, found['volume_errors'].values())):.2%}"
        )
    print(run.output["stores"][-1]["headline"])
    (folder / "cohort.jpg").write_bytes(picture(results))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
