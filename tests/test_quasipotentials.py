"""Quasi-potentials of cells and streamlines, and a cell that NEURON drives with them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from analytic import dipole_figure8, sphere_field
from hypothesis import given
from hypothesis import strategies as st
from mutation import check_mutations
from nibabel import streamlines

import hpcfield
from hpcfield.analysis.quasipotentials import ROOT, Fibres, quasipotentials
from hpcfield.anatomy.phantoms import SPHERE_RADII
from hpcfield.arrays import MM
from hpcfield.formats.fibres import read_fibres

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


def swc_text():
    """A soma, a dendrite of 0.6 mm along y, and an axon of 2 mm along x."""
    rows = ["# a cell", "1 1 0 0 0 10 -1"]
    rows += [f"{n + 1} 4 0 {50 * n} 0 1 {n}" for n in range(1, 13)]
    rows += [f"{n + 13} 2 {50 * n} 0 0 1.5 {n + 12 if n > 1 else 1}" for n in range(1, 41)]
    return "\n".join(rows) + "\n"


def save_tracts(path, tracts):
    streamlines.save(streamlines.Tractogram(tracts, affine_to_rasmm=np.eye(4)), path)
    return path


@pytest.fixture
def cell(tmp_path):
    (tmp_path / "cell.swc").write_text(swc_text())
    return tmp_path / "cell.swc"


@pytest.fixture(scope="module")
def sphere():
    return hpcfield.Subject.load("sphere")


@given(st.integers(0, 10**6), st.integers(1, 300))
def test_uniform_and_linear_fields_give_their_exact_potentials(seed, count):
    rng = np.random.default_rng(seed)
    order = rng.permutation(count)
    parents = np.full(count, ROOT)
    for row in range(2, count):
        parents[order[row]] = order[rng.integers(max(0, row - 3), row)]
    fibres = Fibres(rng.normal(size=(count, 3)), parents, np.arange(count))
    positions = fibres.positions
    uniform = rng.normal(size=3)
    found = quasipotentials(fibres, np.tile(uniform, (count, 1)))
    np.testing.assert_allclose(found, (positions[fibres.roots()] - positions) @ uniform, atol=1e-10)
    potential = -np.sum(uniform * positions**2, axis=1) / 2
    found = quasipotentials(fibres, uniform * positions)
    np.testing.assert_allclose(found, potential - potential[fibres.roots()], atol=1e-10)


def test_a_cell_stands_across_the_cortex_at_its_depth(sphere, cell):
    pose = sphere.place([0, 0, 100])
    outwards = np.array([0.6, 0, 0.8])
    keys = {"target_mm": 75 * outwards, "depth_mm": 1.2, "accuracy": 0.2}
    upright, turned = (
        sphere.quasipotentials("figure8", pose, cell, turn_deg=turn, **keys)["point_mm"].to_numpy()
        for turn in (0, 90)
    )
    assert np.linalg.norm(upright[0]) == pytest.approx(SPHERE_RADII[1] / MM - 1.2, abs=0.15)
    np.testing.assert_allclose(upright[12] - upright[0], 0.6 * outwards, atol=0.03)
    axons = [each[-1] - each[0] for each in (upright, turned)]
    np.testing.assert_allclose(np.cross(*axons), 4 * outwards, atol=0.2)


def test_streamlines_in_a_sphere_have_the_integral_of_the_analytic_field(sphere, tmp_path):
    positions, moments = dipole_figure8()
    rows = np.hstack([positions, moments])
    np.savetxt(tmp_path / "coil.ccd", rows, header=f"#\n{len(rows)}\n#", comments="")
    pose = sphere.place([0, 0, 100])
    tracts = [np.linspace((x, -10, 68), (x, 10, 70), 41) for x in (0, 8)]
    file = save_tracts(tmp_path / "tracts.tck", tracts)
    found = sphere.quasipotentials(tmp_path / "coil.ccd", pose, file).isel(pose=0)
    assert found["error"] <= 0.02
    turn, origin = pose.matrix_mm[0, :3, :3], MM * pose.matrix_mm[0, :3, 3]
    for number, tract in enumerate(tracts, start=1):
        field = sphere_field(positions @ turn.T + origin, 1e6 * moments @ turn.T, MM * tract)
        exact = -np.trapezoid(field @ (tract[1] - tract[0]))
        potentials = found["psi_mv"][found["fibre"] == number]
        assert potentials[0] == 0
        assert abs(exact) > 5
        assert potentials[-1] == pytest.approx(exact, rel=0.02)


def test_a_list_of_compartments_and_a_resaved_swc_read_as_the_same_cell(cell, tmp_path):
    plain = read_fibres(cell)
    pairs = 1e6 * np.hstack([plain.positions, plain.positions[plain.parents.clip(0)]])
    np.savetxt(tmp_path / "locs.txt", pairs)
    text = swc_text().replace(" ", "\t").replace("\n", " # note\r\n\r\n")
    (tmp_path / "tabs.swc").write_bytes(text.encode("utf-8-sig"))
    (tmp_path / "commas.swc").write_text(swc_text().replace(" ", ", "))
    for name in ("locs.txt", "tabs.swc", "commas.swc"):
        found = read_fibres(tmp_path / name)
        np.testing.assert_allclose(found.positions, plain.positions)
        np.testing.assert_array_equal(found.parents, plain.parents)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 4 0 100 0 1 2", "3 4 0 100 0 1 99", "line 4: no sample is number 99"),
        ("3 4 0 100 0 1 2", "3 4 0 100 0 1 -1", "line 4: this is a second root"),
        ("3 4 0 100 0 1 2", "3 4 0 100 0 1 5", "form a loop"),
        ("3 4 0 100 0 1 2", "2 4 0 100 0 1 2", "line 4: 2 stands twice"),
        ("3 4 0 100 0 1 2", "3 4 0 100,5 0 1 2", "line 4: a cell has seven numbers"),
        ("3 4 0 100 0 1 2", "3 4 0 1e6 0 1 2", "Give it in µm"),
    ],
)
def test_a_broken_cell_is_refused(cell, old, new, message):
    cell.write_text(swc_text().replace(old, new))
    with pytest.raises(hpcfield.InputError, match=message):
        read_fibres(cell)


def test_cells_need_a_site_and_streamlines_the_heads_frame(sphere, cell, tmp_path):
    pose = sphere.place([0, 0, 100])
    tracts = save_tracts(tmp_path / "t.trk", [np.linspace((0, 0, 70), (0, 0, 120), 9)])
    with pytest.raises(hpcfield.InputError, match="needs its site"):
        sphere.quasipotentials("figure8", pose, cell)
    with pytest.raises(hpcfield.InputError, match="points are outside the head"):
        sphere.quasipotentials("figure8", pose, tracts)
    with pytest.raises(hpcfield.InputError, match="have their place"):
        sphere.quasipotentials("figure8", pose, tracts, depth_mm=1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["cell.swc", "locs.txt", "t.tck", "t.trk"])
def test_a_damaged_file(name, tmp_path):
    if name.startswith("t."):
        sample = save_tracts(tmp_path / name, [np.eye(3), 2 * np.eye(3)]).read_bytes()
    elif name == "locs.txt":
        sample = b"0 0 0 0 0 0\n0 50 0 0 0 0\n20 50 0 0 50 0\n"
    else:
        sample = swc_text().encode()
    assert check_mutations(sample, name, read_fibres)


@pytest.fixture
def command(cli, small_files, cell, tmp_path):
    (tmp_path / "pose.csv").write_text("x_mm,y_mm,z_mm,angle_deg\n-45,-15,65,0\n")
    words = ["quasipotentials", small_files / "head.msh", "--coil=figure8", "--fibres", cell]
    words += ["--poses", tmp_path / "pose.csv", "--target=-40,-15,55", "--turn-deg=90"]
    return lambda name, *more: cli(*words, "--out", tmp_path / name, *more)


def test_the_command_writes_a_table_or_a_column(command, tmp_path):
    code, out, _ = command("psi.csv", "--accuracy=0.05", "--json")
    assert code == 0
    assert json.loads(out)["error"] <= 0.05
    table = pandas.read_csv(tmp_path / "psi.csv")
    assert table.parent.tolist()[:3] == [-1, 1, 2]
    axon = table.iloc[[0, -1]]
    step = np.diff(axon[["x_mm", "y_mm", "z_mm"]], axis=0)[0]
    field = table[["ex_v_per_m", "ey_v_per_m", "ez_v_per_m"]].iloc[13:].mean().to_numpy()
    assert 1 < abs(axon.psi_mv.iloc[1]) == pytest.approx(abs(field @ step), rel=0.02)
    assert command("psi.txt", "--accuracy=0.05")[0] == 0
    np.testing.assert_allclose(np.loadtxt(tmp_path / "psi.txt"), table.psi_mv, rtol=1e-6)
    assert command("psi.txt")[0] == command("psi.mat")[0] == 2


@pytest.mark.slow
def test_neuron_polarises_and_fires_the_cell(command, cell, tmp_path):
    assert command("psi.csv")[0] == 0
    script = Path(__file__).with_name("neuron_cell.py")
    done = subprocess.run(
        [sys.executable, script, cell, tmp_path / "psi.csv"], capture_output=True, check=True
    )
    found = json.loads(done.stdout.splitlines()[-1])
    # A cable that is short against its length constant has one inner potential.
    along_axon = pandas.read_csv(tmp_path / "psi.csv").set_index("id").psi_mv
    assert found["passive_mv"] == pytest.approx(along_axon[14] - along_axon[53], rel=0.04)
    assert found["weak_peak_mv"] < -55
    assert found["strong_peak_mv"] > 0
