"""What an accuracy gives and costs: python benchmarks/accuracy.py CACHE [PART...]

The parts are medium, full, optimize and study; by default all. The folder CACHE keeps the
converged value of the best pose.
"""

import hashlib
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from error_estimate import grid_in
from harness import DATA, FLAT, Run, error, hpcfield, need_data, unpack

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.regions import Sphere
from hpcfield.anatomy.tissues import GREY_MATTER
from hpcfield.arrays import MM, Floats, from_mm
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.solvers.fem.levels import Level, Refiner

TARGET_MM = (-35, -16, 44)
RADIUS_MM = 5
CONVERGED = Level(4, 90 * MM)
SECONDS = {"medium": 20, "full": 60}
STUDY = """out = "{out}"
[cohort]
participants = "participants.tsv"
[coil]
file = "figure8"
[[targets]]
name = "M1"
centre_mm = [-35, -16, {height}]
radius_mm = 10
[[targets]]
name = "other"
centre_mm = [35, -16, {height}]
radius_mm = 10
[search]
estimate_error = {estimate}
"""


def cost(run: Run) -> str:
    core_seconds = run.busy * run.seconds * (os.cpu_count() or 1)
    return f"{run.seconds:.1f} s, {core_seconds:.0f} core seconds, {run.gigabytes:.1f} GB"


def simulate(name: str, folder: Path) -> None:
    reference = DATA / "reference/converged"
    out = folder / f"{name}.zarr"
    run = hpcfield(
        "simulate", unpack(name, folder), "--coil", FLAT, "--accuracy=0.02", "--out", out,
        "--poses", reference / f"{name}.poses.csv", "--points", reference / f"{name}.points.csv",
    )  # fmt: skip
    errors = map(error, xarray.open_zarr(out)["E"].to_numpy(), np.load(reference / f"{name}.npy"))
    print(
        f"simulate {name}: {', '.join(f'{each:.2%}' for each in errors)} (bar: 2 %), estimated "
        f"{run.output['error']:.2%}; {cost(run)} (bars: {SECONDS[name]} s, 8 GB)",
        flush=True,
    )


def converged_value(mesh: Path, matrix_mm: Floats, cache: Path) -> float:
    """‖⟨E⟩‖ over a fine grid in the target, from a level far beyond that of the search."""
    kept = cache / f"value-{hashlib.sha256(matrix_mm.round(2).tobytes()).hexdigest()[:12]}.npy"
    if not kept.is_file():
        head = make_head(read_gmsh(mesh))
        points = grid_in(Sphere(np.array(TARGET_MM) * MM, RADIUS_MM * MM))
        points = points[head.tags_at(points) == GREY_MATTER]
        solver = Refiner(head, points).mesh(CONVERGED).solver()
        (field,) = solver.at(points).forward([PlacedCoil(read_coil(FLAT), from_mm(matrix_mm))])
        np.save(kept, np.linalg.norm(field.mean(axis=0, dtype=float)))
    return float(np.load(kept))


def optimize(folder: Path, cache: Path) -> None:
    mesh = unpack("full", folder)
    run = hpcfield(
        "optimize", mesh, "--coil", FLAT, "--target={},{},{}".format(*TARGET_MM),
        "--roi-radius-mm", RADIUS_MM, "--accuracy=0.01", "--out", folder / "best.zarr",
    )  # fmt: skip
    best = run.output["best"]
    print(f"optimize full: {cost(run)} (bar: 45 s); estimated {best['error']:.2%}", flush=True)
    exact = converged_value(mesh, np.array(best["matrix"]), cache)
    print(f"  {best['value']:.4f} V/m is {best['value'] / exact - 1:+.2%} off (bar: 1 %)")


def study(folder: Path, heads: list[str], height_mm: int) -> None:
    """The least that a study does, beside which the estimate weighs most."""
    rows = [f"s{row}\t{head}\n" for row, head in enumerate(heads)]
    (folder / "participants.tsv").write_text("".join(["participant_id\thead\n", *rows]))
    runs = []
    for estimate in ("false", "true"):
        out = f"{Path(heads[0]).stem}-{estimate}"
        text = STUDY.format(out=out, height=height_mm, estimate=estimate)
        (folder / "study.toml").write_text(text)
        runs.append(hpcfield("run", folder / "study.toml"))
    plain, full = runs
    in_cores = full.busy * full.seconds / (plain.busy * plain.seconds)
    print(
        f"study of {', '.join(Path(head).stem for head in heads)}: {cost(plain)}; the estimate "
        f"adds {full.seconds / plain.seconds - 1:.0%}, or {in_cores - 1:.0%} of the core time "
        "(bar: 30 %)",
        flush=True,
    )


def main(cache: Path, parts: list[str], folder: Path) -> None:
    need_data()
    cache.mkdir(parents=True, exist_ok=True)
    for part in parts or ["medium", "full", "optimize", "study"]:
        if part == "optimize":
            optimize(folder, cache)
        elif part == "study":
            study(folder, ["phantom-1", "phantom-2"], 58)
            study(folder, [str(unpack("full", folder))], 44)
        else:
            simulate(part, folder)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), sys.argv[2:], Path(scratch))
