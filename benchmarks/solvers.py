"""Error against time for every solver: python benchmarks/solvers.py"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import (
    DATA,
    FLAT,
    error,
    head_and_points,
    hpcfield,
    need_data,
    random_poses,
    task_seconds,
    unpack,
)

from hpcfield.formats.coils import read_coil

CHOICES = ("fem", "fem --solver-option=recovery=true", "fem2", "bem", "lu")
POSES = 64  # two tasks, of which the second has no set-up


def simulate(mesh: Path, poses: Path, points: Path, choice: str, out: Path) -> str:
    run = hpcfield(
        "simulate", mesh, "--coil", FLAT, "--poses", poses, "--points", points, "--out", out,
        "--solver", *choice.split(),
    )  # fmt: skip
    each = min(s for name, s in task_seconds(out).items() if name.startswith("solve")) / (POSES / 2)
    return f"{run.seconds - POSES * each:.0f} s, then {each:.3f} s a pose; {run.gigabytes:.1f} GB"


def main(folder: Path) -> None:
    need_data()
    reference, poses = DATA / "reference/coarse", folder / "poses.csv"
    header, *rows = (reference / "MagStim_D70.poses.csv").read_text().splitlines()
    poses.write_text("\n".join([header, *rows * (POSES // len(rows))]))
    mesh, best = unpack("coarse", folder), np.load(reference / "MagStim_D70.npz")["E_refined"]
    for index, choice in enumerate(CHOICES):
        cost = simulate(mesh, poses, reference / "points.csv", choice, out := folder / str(index))
        wrong = error(xarray.open_zarr(out)["E"][: len(rows)].to_numpy(), best)
        print(f"{choice}: {wrong:.2%} from the refined field; {cost}", flush=True)
    head, _, points = head_and_points(mesh := unpack("full", folder), folder)
    random_poses(head, read_coil(FLAT), POSES, poses)
    print(f"fem2 on full: {simulate(mesh, poses, points, 'fem2', folder / 'full')}")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
