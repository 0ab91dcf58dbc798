"""The files of the demo study."""

from itertools import product
from pathlib import Path

import numpy as np

from hpcfield.anatomy.coordinates import LANDMARKS
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.arrays import MM
from hpcfield.errors import InputError
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.points import write_points
from hpcfield.store.atomic import write_atomically

_SUBJECTS = {f"phantom-{seed}": seed for seed in (1, 2, 3)}
_LANDMARKS = np.array([[0, 95, -30], [0, -95, -30], [-75, 0, -35], [75, 0, -35]]) * MM
_TITLE = "# The hpcfield demo. Its heads are phantoms: they have a head's layers, not its anatomy."
_STUDY = f"""{_TITLE}
out = "results"

[cohort]
participants = "participants.tsv"

[coil]
file = "figure8"

[basis]
points = "heads/{{participant_id}}_points.csv"

[sweep]
poses = "poses.csv"
centre_mm = [-35, -15, 55]
snap = "crown"
radius_mm = 15

[[targets]]
name = "M1"
centre_mm = [-35, -15, 55]
snap = "crown"
radius_mm = 10

[search]
step_mm = 2
handle_deg = [-90, 90]

[uncertainty]
samples = 2000

[group]
objective = "mean"
uncertainty = true
"""


def write_demo(folder: Path) -> Path:
    """Write whichever of the demo's files are missing, and return the study file."""
    study = folder / "study.toml"
    ours = study.is_file() and study.read_bytes().startswith(_TITLE.encode())
    if not ours and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: this holds other files. Give a new or empty folder.")
    rows = [f"{name}\theads/{name}.msh\theads/{name}_cap.csv\n" for name in _SUBJECTS]
    offsets = np.arange(-20, 21, 5)
    poses = [
        f"{-42 + dx},{-18 + dy},68,{angle}\n"
        for dx, dy, angle in product(offsets, offsets, range(-90, 90, 15))
    ]
    texts = {
        study: [_STUDY],
        folder / "participants.tsv": ["participant_id\thead\tcap\n", *rows],
        folder / "poses.csv": ["x_mm,y_mm,z_mm,angle_deg\n", *poses],
    }
    for path, lines in texts.items():
        if not path.exists():
            write_atomically(path, "".join(lines).encode())
    for name, seed in _SUBJECTS.items():
        if not (path := folder / "heads" / f"{name}.msh").exists():
            mesh = phantom(seed, divisions=11)
            head = make_head(mesh)
            points, marks = grey_matter_points(head, 20_000), head.scalp.project(_LANDMARKS) / MM
            cap = [
                f"Fiducial,{x:.1f},{y:.1f},{z:.1f},{n}\n"
                for (x, y, z), n in zip(marks, LANDMARKS, strict=True)
            ]
            write_atomically(path.with_name(f"{name}_cap.csv"), "".join(cap).encode())
            write_points(path.with_name(f"{name}_points.csv"), points)
            write_gmsh(path, mesh)
    return study
