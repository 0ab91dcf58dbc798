"""The manual's commands run as they are written, on stand-ins. See also test_tutorial.py."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from analytic import dipole_figure8
from cortex_maps import image_of, mapping_poses, session_table, true_meps
from test_docs import ROOT, examples
from trimesh.creation import icosphere
from volumes import ball_labels, save, save_cap, save_surface, save_warp

import hpcfield
from hpcfield.anatomy.head import Mesh, make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.anatomy.regions import grey_matter
from hpcfield.api.serving import FieldServer
from hpcfield.arrays import MM
from hpcfield.formats.demo import write_demo
from hpcfield.formats.gmsh import write_gmsh

# In the order of the site, since later pages use what earlier ones made.
PAGES = re.findall(r"^ +- ([\w-]+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
PAGES.remove("contributing.md")


def commands_of(page):
    """The arguments of each `hpcfield` command of a page."""
    lines = [line for block in examples(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("hpcfield")]


def stand_ins(folder):
    """The files that the pages name. The head is a phantom with grey matter at their targets."""
    mesh = phantom(1, divisions=4)
    centroids, target = grey_matter(make_head(mesh))[0], np.array([-35, -16, 44]) * MM
    shift = target - centroids[np.linalg.norm(centroids - target, axis=1).argmin()]
    mesh, own = Mesh(mesh.nodes + shift, mesh.tets, mesh.tags), folder / "m2m_ernie"
    head, ball = make_head(mesh), icosphere(3)
    write_gmsh(own / "ernie.msh", mesh)
    save_warp(own / "toMNI/MNI2Conform_nonl.nii.gz", lambda at: at + np.array([2, 5, -14]))
    marks = np.array([[0, 95, -30], [0, -95, -30], [-75, 0, -35], [75, 0, -35]]) * MM + shift
    save_cap(own / "eeg_positions/Fiducials.csv", head.scalp.project(marks) / MM)
    points = grey_matter_points(head, 2 * len(ball.vertices)) / MM
    for side, half in zip(("lh", "rh"), np.split(points, 2), strict=True):
        save_surface(own / f"surfaces/{side}.central.gii", half, ball.faces)
    (folder / "one").mkdir()
    shutil.copy(own / "ernie.msh", folder / "one/head.msh")
    shutil.copytree(own, folder / "one/m2m_head")
    dipoles = np.hstack(dipole_figure8())
    np.savetxt(folder / "coil.ccd", dipoles, header=f"# coil\n{len(dipoles)}\n# m", comments="")
    save(folder / "labels.nii.gz", *ball_labels(np.array([14, 18]), np.eye(3)))
    image_of(lambda at: np.linalg.norm(at - target / MM, axis=-1) < 15).to_filename(
        folder / "parcels.nii.gz"
    )
    image_of(lambda at: np.linalg.norm(at - target / MM, axis=-1) / 12 - 1).to_filename(
        folder / "connectivity.nii.gz"
    )
    subject = hpcfield.Subject.load(own, estimate_error=False)
    poses = mapping_poses(subject, target / MM, 40, np.random.default_rng(0))
    field = subject.simulate(folder / "coil.ccd", poses, points=target / MM)["E"][:, 0]
    sizes = np.linalg.norm(field, axis=1)
    texts = {
        "session.csv": session_table(poses, true_meps(sizes, np.median(sizes))).to_csv(index=False),
        "cell.swc": "1 1 0 0 0 10 -1\n2 4 0 200 0 1 1\n3 2 0 -300 0 1 1\n",
        "poses.csv": "x_mm,y_mm,z_mm,angle_deg\n-40,-20,60,-45\n",
        "start.csv": "x_mm,y_mm,z_mm,angle_deg\n0,0,75,0\n",
        "my_coil.csv": "x_mm,y_mm,z_mm\n40,0,-3\n0,40,-3\n-40,0,-3\n0,-40,-3\n",
        "study.toml": examples("own-data.md", "toml")[0],
        "montage.toml": examples("currents.md", "toml")[0],
        "sensors.csv": examples("currents.md", "csv")[0],
    }
    for name, text in texts.items():
        (folder / name).write_text(text)


# One head lies apart from the study's pattern, and two coils share a stand-in.
SUBSTITUTES = {
    "head.msh": "one/head.msh",
    "fsaverage": "one/m2m_head",
    "MagStim_D70.ccd": "coil.ccd",
    "helmet.tcd": "coil.ccd",
}


def test_the_readme_and_the_site_list_every_page():
    in_readme = re.findall(r"\]\(docs/([\w-]+\.md)\)", (ROOT / "README.md").read_text())
    assert set(PAGES) == set(in_readme) == {path.name for path in ROOT.glob("docs/*.md")}


def test_make_demo_ends_with_a_command_of_the_tutorial():
    command = ["make", "--dry-run", "--old-file=.venv/installed", "demo"]
    last_line = subprocess.check_output(command, cwd=ROOT, text=True).rsplit("echo", 1)[1]
    assert shlex.split(last_line)[0].split()[1:] in commands_of("tutorial.md")


def test_the_demo_keeps_a_users_files_and_changes(tmp_path):
    study = write_demo(tmp_path / "demo")
    study.write_text(study.read_text() + "# mine\n")
    assert write_demo(tmp_path / "demo").read_text().endswith("# mine\n")
    with pytest.raises(hpcfield.InputError, match="holds other files"):
        write_demo(tmp_path)


@pytest.mark.slow
def test_every_command_runs(cli, tmp_path, monkeypatch):
    stand_ins(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(FieldServer, "serve_forever", lambda _: None)
    pages = ["../README.md", *(page for page in PAGES if page != "tutorial.md")]
    commands = [words for page in pages for words in commands_of(page)]
    assert len(commands) > 30
    # Some pages that need a basis come before the one that makes it.
    commands.sort(key=lambda words: words[0] != "basis")
    for words in commands:
        more = {"submit": ["--dry-run"], "serve": ["--port=0"]}.get(words[0], [])
        if words[0] == "submit":  # the example's partition exists on no test machine
            Path(words[-1]).write_text('kind = "slurm"\n')
        code, _, err = cli(*(SUBSTITUTES.get(word, word) for word in words), *more)
        assert code == 0, f"{shlex.join(words)}: {err}"
