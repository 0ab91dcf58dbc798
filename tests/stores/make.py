"""Write the archive of this format version's stores: python tests/stores/make.py"""

import os
import platform
import shutil
import tarfile
from pathlib import Path

import nibabel
import numpy as np

import hpcfield
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.points import write_points
from hpcfield.store.store import FORMAT_VERSION

FILES = {
    "poses.csv": "x_mm,y_mm,z_mm,angle_deg\n-40,-20,70,-45\n0,0,85,0\n",
    "participants.tsv": "participant_id\thead\tcap\ns1\thead.msh\tcap.csv\n",
    "cap.csv": "name,x_mm,y_mm,z_mm\nNz,0,90,-25\nIz,0,-90,-25\nLPA,-72,0,-30\nRPA,72,0,-30\n",
    "study.toml": """
cohort = { participants = "participants.tsv" }
coil = { file = "figure8" }
basis = { rank = 3, points = "points.csv" }
sweep = { poses = "poses.csv" }
targets = [{ name = "M1", centre_mm = [-35, -15, 55], radius_mm = 30 }]
search = { search_radius_mm = 10, step_mm = 5, step_deg = 30 }
uncertainty = { samples = 20, step_mm = 10, step_deg = 90, conductivity = { samples = 12 } }
group = { step_mm = 10, step_deg = 45 }

[tes]
voxel_mm = 15
points = "points.csv"
electrodes = [
    { name = "a", site = "C3", diameter_mm = 50 }, { name = "b", site = "C4", diameter_mm = 50 },
]
montages = [{ name = "m", currents_ma = { a = 1, b = -1 } }]
""",
}


def fill() -> None:

    for name, text in FILES.items():
        Path(name).write_text(text)
    write_gmsh(Path("head.msh"), phantom(1, 2))
    write_gmsh(Path("tiny.msh"), phantom(1, 1))
    write_points(Path("points.csv"), grey_matter_points(make_head(phantom(1, 2)), 100))
    Path("centre.csv").write_text("x_mm,y_mm,z_mm\n5,5,5\n")
    nibabel.save(
        nibabel.Nifti1Image(np.full((8, 8, 8), 2, "u1"), np.diag([4, 4, 4, 1])), "labels.nii"
    )
    hpcfield.run("study.toml")
    given = {"coil": "figure8", "poses": "poses.csv", "points": "centre.csv"}
    hpcfield.simulate("tiny.msh", solver="lu", out="simulate.zarr", **given)
    hpcfield.leadfield("head.msh", cap="cap.csv", points="centre.csv", out="leadfield.zarr")
    Path("cube.toml").write_text(
        'out = "cube"\ncohort = { heads = "labels.nii" }\nmesh = { size_mm = 8 }\n'
        '[tes]\npoints = "centre.csv"\n'
        'montages = [{ name = "m", currents_ma = { a = 1, b = -1 } }]\n'
        'electrodes = [{ name = "a", position_mm = [14, 14, 30], diameter_mm = 10 },\n'
        '  { name = "b", position_mm = [14, 14, -2], diameter_mm = 10 }]\n'
    )
    hpcfield.run("cube.toml")
    Path("results/report.html").unlink()


def anonymous(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    archive = Path(__file__).resolve().with_name(f"format-{FORMAT_VERSION}.tar.xz")
    folder = Path("/tmp/hpcfield-example")  # stores name their inputs' paths, and their host
    platform.node = lambda: "example"
    folder.mkdir()
    try:
        os.chdir(folder)
        fill()
        with tarfile.open(archive, "w:xz") as packed:
            packed.add(folder, ".", filter=anonymous)
    finally:
        shutil.rmtree(folder)
