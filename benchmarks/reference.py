"""The default solver against SimNIBS's fields: python benchmarks/reference.py"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import DATA, PHANTOMS, error, need_data, unpack

from hpcfield.anatomy.head import make_head
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import read_points
from hpcfield.formats.poses import read_poses
from hpcfield.solvers.fem.solver import FemSolver


def main(folder: Path) -> None:
    need_data()
    for name in PHANTOMS:
        solver = FemSolver(make_head(read_gmsh(unpack(name, folder))))
        response = solver.at(read_points(DATA / "reference" / name / "points.csv"))
        for path in sorted(DATA.glob(f"reference/{name}/*.npz")):
            coil = read_coil(str(DATA / f"data/coils/{path.stem}.ccd"))
            poses = read_poses(path.with_suffix(".poses.csv")).values
            fields = response.forward([PlacedCoil(coil, pose) for pose in poses])
            print(
                f"{name}, {path.stem}: at worst {max(map(error, fields, np.load(path)['E'])):.1e}"
            )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
