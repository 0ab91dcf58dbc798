"""Error against time for every solver: python benchmarks/solvers.py [PART...]

The part `direct` solves the four reference poses on `full`. The part `bases` sweeps those of
`medium` from a basis of each solver. Errors are those from the converged fields.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import DATA, FLAT, error, hpcfield, need_data, unpack

from hpcfield.arrays import Floats

CONVERGED = DATA / "reference/converged"
ADAPTIVE = (
    "--solver=bem --solver-option=adaptive_centre_mm=-35,-16,44 "
    "--solver-option=adaptive_radius_mm=12 --solver-option=adaptive_levels=2"
)
DIRECT = (
    "--solver=fem",
    "--solver=fem --solver-option=recovery=true",
    "--solver=fem2",
    "--solver=bem",
    ADAPTIVE,
    "--solver=lu --solver-option=tolerance=0.01 --solver-option=residual=1e-4",
)
BASES = ("--solver=fem", "--solver=fem2", "--solver=bem", ADAPTIVE)
RANK = 32  # which is ample for a region of 10 mm


def errors_in_words(store: Path, exact: Floats) -> str:
    """The range over the poses of the error at points, and the largest error of ‖⟨E⟩‖."""
    fields = xarray.open_zarr(store)["E"].to_numpy()
    at_points = list(map(error, fields, exact))
    found, wanted = (np.linalg.norm(each.mean(axis=1), axis=1) for each in (fields, exact))
    of_mean = np.abs(found / wanted - 1).max()
    return f"{min(at_points):.1%} to {max(at_points):.1%} at points, {of_mean:.2%} in the mean"


def direct(folder: Path) -> None:
    mesh = unpack("full", folder)
    for index, choice in enumerate(DIRECT):
        out = folder / f"direct-{index}.zarr"
        run = hpcfield(
            "simulate", mesh, "--coil", FLAT, "--out", out, "--no-estimate-error", *choice.split(),
            "--poses", CONVERGED / "full.poses.csv", "--points", CONVERGED / "full.points.csv",
        )  # fmt: skip
        errors = errors_in_words(out, np.load(CONVERGED / "full.npy"))
        print(f"{choice}: {errors}; {run.seconds:.0f} s, {run.gigabytes:.1f} GB", flush=True)


def bases(folder: Path) -> None:
    mesh = unpack("medium", folder)
    for index, choice in enumerate(BASES):
        basis = folder / f"basis-{index}.zarr"
        out = folder / f"swept-{index}.zarr"
        points = CONVERGED / "medium.points.csv"
        run = hpcfield(
            "basis", mesh, "--points", points, "--rank", RANK, "--out", basis, *choice.split()
        )
        poses = CONVERGED / "medium.poses.csv"
        hpcfield("sweep", basis, "--coil", FLAT, "--poses", poses, "--out", out)
        errors = errors_in_words(out, np.load(CONVERGED / "medium.npy"))
        print(
            f"a basis, {choice}: {errors}; its own error {run.output['mean_error']:.2%}; "
            f"{run.seconds:.0f} s, {run.gigabytes:.1f} GB",
            flush=True,
        )


PARTS = {"direct": direct, "bases": bases}

if __name__ == "__main__":
    need_data()
    with TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or PARTS:
            PARTS[name](Path(scratch))
