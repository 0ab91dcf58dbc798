"""The dipole basis, as a study, against direct solves: python benchmarks/msp.py [MESH [SOLVER]]"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import (
    ABOVE_EARS,
    BENT,
    SMALL,
    error,
    hpcfield,
    stage_seconds,
    unpack,
)

from hpcfield.anatomy.head import make_head
from hpcfield.arrays import A_PER_US, MM
from hpcfield.coils.poses import lifted
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.poses import write_poses
from hpcfield.kernels.ordering import farthest_points

SITES, ANGLES = 64, np.radians([0, 45, 90, 135])
STUDY = '[cohort]\nheads = {}\n[basis]\nmethod = "msp"\nsolver = "{}"\ndipoles = 3000\n'


def compare(found: xarray.DataArray, exact: xarray.DataArray) -> str:
    """Means over poses of Daneshzand et al.'s three measures."""
    rows = []
    for pose in range(len(exact)):
        a, b = found[pose].to_numpy(), exact[pose].to_numpy()
        peaks = [np.sort(np.linalg.norm(each, axis=1))[-10:].mean() for each in (a, b)]
        rows.append(
            [np.corrcoef(a.ravel(), b.ravel())[0, 1], error(a, b), abs(peaks[0] / peaks[1] - 1)]
        )
    return "CC {:.4f}, RE {:.2%}, RME {:.2%}".format(*np.mean(rows, axis=0))


def main(folder: Path, name: str = "medium", solver: str = "bem") -> None:
    mesh = unpack(name, folder).absolute()
    (folder / "study.toml").write_text(STUDY.format(json.dumps(str(mesh)), solver))
    run, basis = hpcfield("run", folder / "study.toml"), folder / f"results/{mesh.stem}/basis.zarr"
    print(f"MSP: {run.seconds / 60:.1f} minutes, {run.gigabytes:.1f} GB; {stage_seconds(basis)}")
    print(f"  {run.output['stores'][0]['findings']}", flush=True)

    scalp = make_head(read_gmsh(mesh)).scalp
    sites = scalp.vertices[scalp.vertices[:, 2] > scalp.vertices[:, 2].max() - ABOVE_EARS]
    sites = np.repeat(
        sites[farthest_points(sites, SITES, np.ones(len(sites)))], len(ANGLES), axis=0
    )
    flat = scalp.place(sites, np.tile(ANGLES, SITES), np.full(len(sites), 4 * MM))
    for path in map(Path, (SMALL, BENT)):
        poses, swept, direct = (folder / f"{path.stem}.{end}" for end in ("csv", "msp", "bem"))
        matrices = lifted(flat, scalp.lifts(read_coil(str(path)).positions, flat, 4 * MM))
        write_poses(poses, list(map(str, range(len(flat)))), matrices, np.full(len(flat), A_PER_US))
        given = "--coil", path, "--poses", poses, "--out"
        fast = hpcfield("sweep", basis, *given, swept)
        slow = hpcfield("simulate", mesh, "--solver", solver, *given, direct)
        measures = compare(xarray.open_zarr(swept)["E"], xarray.open_zarr(direct)["E"])
        print(
            f"{path.name}: {measures}; {slow.seconds / fast.seconds:.0f}× direct solves", flush=True
        )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
