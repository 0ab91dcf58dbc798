"""`optimize` and `uncertainty` beside direct solves: python benchmarks/targeting.py [MESH]"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import (
    BENT,
    FLAT,
    hpcfield,
    stage_seconds,
    target_in,
    unpack,
)

from hpcfield.anatomy.head import make_head
from hpcfield.arrays import MM, Floats, from_mm
from hpcfield.coils.coil import PlacedCoil
from hpcfield.coils.poses import lifted, turned
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.model.coil import CoilInput
from hpcfield.solvers.fem.solver import FemSolver

CHECKED = 100


def solved(solver: FemSolver, coil: object, store: Path, poses: Floats) -> Floats:
    """‖⟨E⟩‖ by direct solves."""
    result, loaded = xarray.open_zarr(store), CoilInput.of(str(coil)).load()
    response = solver.at(result["point_mm"].to_numpy() * MM)
    fields = response.forward([PlacedCoil(loaded, pose) for pose in poses])
    return np.linalg.norm(result["weight"].to_numpy() @ fields, axis=1)


def main(name: str, folder: Path) -> None:
    mesh, rng = unpack(name, folder), np.random.default_rng(0)
    solver = FemSolver(make_head(read_gmsh(mesh)))
    target = "--target={},{},{}".format(*target_in(solver.head))
    for coil in dict.fromkeys([FLAT, BENT, "figure8"]):
        out = folder / f"{Path(coil).stem}.zarr"
        run = hpcfield(
            "optimize", mesh, "--coil", coil, target, "--search-radius-mm=43.4", "--out", out
        )
        result = xarray.open_zarr(out).load()
        values = result["value"].to_numpy()
        rows, columns = (rng.integers(size, size=CHECKED) for size in values.shape)
        poses = turned(
            from_mm(result["matrix_mm"].data[rows]), np.radians(result["angle_deg"].data[columns])
        )
        start = time.perf_counter()
        exact = solved(solver, coil, out, lifted(poses, result["lift_mm"].data[rows, columns] * MM))
        direct = (time.perf_counter() - start) / CHECKED * values.size
        print(f"{out.stem}: {values.shape} poses in {run.seconds:.1f} s and {run.gigabytes:.2f} GB")
        print(f"  {direct / run.seconds:.0f}× direct solves; the cores {run.busy:.0%} busy")
        print(f"  {stage_seconds(out)}")
        print(
            f"  best {run.output['best']['value']:.4f} V/m, order {result['auxiliary_order'].data}"
        )
        print(
            f"  error {np.abs(values[rows, columns] - exact).max() / values.max():.3%}", flush=True
        )

    optimum, out = folder / "default.zarr", folder / "uncertainty.zarr"
    hpcfield("optimize", mesh, "--coil", FLAT, target, "--out", optimum)
    for steps in (["--step-deg=90"], []):
        run = hpcfield("uncertainty", optimum, *steps, "--out", out)
        result = xarray.open_zarr(out).load()
        print(f"uncertainty: 10,000 samples at {result['mean'].size} poses in {run.seconds:.1f} s")
        print(f"  {stage_seconds(out)}")
    exact = solved(solver, FLAT, optimum, from_mm(result["sample_matrix_mm"].data))
    best, noise = run.output["best"], exact.std(ddof=1) / np.sqrt(len(exact))
    print(f"  mean {best['mean']:.5f} ± {best['mean_se']:.5f}, deviation {best['std']:.5f}")
    print(
        f"  {len(exact)} direct solves: {exact.mean():.5f} ± {noise:.5f}, {exact.std(ddof=1):.5f}"
    )
    print(f"  the map at those poses: {result['sample_value'].mean():.5f}")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1] if len(sys.argv) > 1 else "full", Path(scratch))
