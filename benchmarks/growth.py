"""How each stage's time and memory grow with the mesh: python benchmarks/growth.py

The first solve of each kind holds the set-up. The points, 20,000, and the poses are as many on
every mesh, so only the stages that touch the mesh should grow, and those in proportion.
"""

from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import FLAT, PHANTOMS, hpcfield, random_poses, target_in, task_records, unpack

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.formats.coils import read_coil
from hpcfield.formats.gmsh import read_gmsh
from hpcfield.formats.points import write_points


def stages(name: str, folder: Path) -> tuple[int, dict[str, tuple[float, float]]]:
    """The nodes, and each stage's seconds and peak GB."""
    head = make_head(read_gmsh(mesh := unpack(name, folder)))
    write_points(points := folder / "points.csv", grey_matter_points(head, 20_000))
    random_poses(head, read_coil(FLAT), 1000, poses := folder / "poses.csv")
    found: dict[str, tuple[float, float]] = defaultdict(lambda: (0, 0))
    for command, *given in (
        ("basis", mesh, "--points", points, "--rank=32"),
        ("sweep", folder / f"{name}-basis", "--coil", FLAT, "--poses", poses),
        ("optimize", mesh, "--coil", FLAT, "--target={},{},{}".format(*target_in(head))),
        ("uncertainty", folder / f"{name}-optimize"),
    ):
        hpcfield(command, *given, "--out", out := folder / f"{name}-{command}")
        for task, record in task_records(out).items():
            stage = task.partition("-")[0]
            label = (
                f"{command} {stage}" if stage in _APART.get(command, ()) else f"{command}, the rest"
            )
            seconds, peak = found[label]
            found[label] = seconds + record["seconds"], max(peak, record["peak_memory_bytes"] / 1e9)
    return len(head.nodes), found


_APART = {"basis": ("create", "solve", "adjoint"), "optimize": ("create", "reciprocity")}

if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        nodes, tables = zip(*(stages(name, Path(scratch)) for name in PHANTOMS), strict=True)
    print(f"nodes: {nodes}")
    for label in sorted(tables[0]):
        rows = np.array([table[label] for table in tables])
        slopes = np.log(rows[-1] / rows[-2]) / np.log(nodes[-1] / nodes[-2])
        cells = " | ".join(f"{seconds:.1f} s, {peak:.1f} GB" for seconds, peak in rows)
        print(f"| {label} | {cells} | {slopes[0]:.2f}, {slopes[1]:.2f} |")
