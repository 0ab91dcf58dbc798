"""The live view's server. test_view_page.py has the page in a browser."""

import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray
from scipy.spatial import KDTree
from test_docs import examples
from trimesh.creation import icosphere
from viewers import RADIUS_MM, TARGET_MM, MockTracker, ask, fetch, in_sphere, viewing
from volumes import save_surface

import hpcfield
from hpcfield.api.viewer.server import ViewServer
from hpcfield.api.viewer.tracker import tracker_address
from hpcfield.arrays import in_mm
from hpcfield.formats.poses import read_poses

ROOT = Path(__file__).parents[1]
OTHER_MM = (35, 10, 44)
SITE = {"site_mm": [-45, -15, 70], "angle_deg": -30}


@pytest.fixture(scope="module")
def server(small_basis):
    other = {"name": "other", "centre_mm": OTHER_MM, "radius_mm": RADIUS_MM}
    options = {"target_mm": TARGET_MM, "roi_radius_mm": RADIUS_MM, "search_radius_mm": 6}
    with viewing(small_basis, regions=[other], **options) as running:
        yield running


@pytest.fixture(scope="module")
def evaluator(small_basis):
    return hpcfield.Evaluator(small_basis, coil="figure8")


def test_every_request_needs_the_token(server):
    files = ["", *server.files]
    routes = ["scene", "frame", "optimum", "save", "tracker", "missing"]
    assert "three.js" in files
    for query in ("", "?token=", "?token=%C3%A4", f"?token={server.token[:-1]}"):
        for name in files + routes:
            for method in ("GET", "POST", "PUT"):
                status, content = fetch(server.port, f"/{name}{query}", method)
                assert (status, content[:18]) == (403, b"This needs a token")
    for name in files:
        assert fetch(server.port, f"/{name}?token={server.token}")[0] == 200
    assert fetch(server.port, f"/../server.py?token={server.token}")[0] == 404


def test_a_frame_has_the_figures_of_the_evaluator(server, evaluator, small_basis):
    picked_mm = (-30, 25, 44)
    frame = ask(server, "frame", **SITE, picked_mm=picked_mm)
    field = evaluator(frame["matrix_mm"])
    sizes = np.linalg.norm(field, axis=1)
    normals = xarray.open_zarr(small_basis)["normal"].to_numpy()
    assert [region["name"] for region in frame["regions"]] == ["target", "other", "picked"]
    for region, centre in zip(frame["regions"], (TARGET_MM, OTHER_MM, picked_mm), strict=True):
        rows = in_sphere(evaluator.points_mm, centre)
        assert region["mean"] == pytest.approx(sizes[rows].mean(), rel=1e-5)
        assert region["vector_mean"] == pytest.approx(np.linalg.norm(field[rows].mean(0)), rel=1e-5)
        assert region["normal"] == pytest.approx((field * normals)[rows].sum(1).mean(), abs=1e-6)
    assert frame["peak"] == pytest.approx(np.percentile(sizes, 99.9), rel=1e-5)
    assert frame["peak_mm"] == pytest.approx(evaluator.points_mm[sizes.argmax()])
    assert frame["is_valid"]
    assert not ask(server, "frame", matrix_mm=np.eye(4).tolist())["is_valid"]


def test_the_cortex_shows_the_field_of_the_points_near_it(server, evaluator):
    scene = ask(server, "scene")
    frame = ask(server, "frame", **SITE)
    assert len(scene["cortex_faces"])
    assert scene["has_value"].mean() > 0.9
    shown = (frame["levels"] * frame["level_step"])[scene["has_value"] > 0]
    vertices = scene["cortex"].reshape(-1, 3)[scene["has_value"] > 0]
    sizes = np.linalg.norm(evaluator(frame["matrix_mm"]), axis=1)
    near = sizes[KDTree(evaluator.points_mm).query(vertices, 4)[1]]
    assert (shown <= near.max(axis=1) + frame["level_step"]).all()
    assert (shown >= near.min(axis=1) - frame["level_step"]).all()


def test_the_coil_lies_where_place_puts_it_and_turns_without_drifting(server, small_files):
    subject = hpcfield.Subject.load(small_files / "head.msh")
    frame = ask(server, "frame", **SITE)
    placed = subject.place(SITE["site_mm"], angle_deg=SITE["angle_deg"]).matrix_mm[0]
    np.testing.assert_allclose(frame["matrix_mm"], placed, atol=1e-3)
    for angle in range(-170, 180, 20):
        frame = ask(server, "frame", site_mm=frame["site_mm"], angle_deg=angle)
        assert frame["angle_deg"] == pytest.approx(angle, abs=1e-3)
    np.testing.assert_allclose(np.array(frame["matrix_mm"])[:, 3], placed[:, 3], atol=1e-3)

    down = ask(server, "frame", ray={"origin_mm": [10, 20, 500], "direction": [0, 0, -1]})
    assert down["site_mm"][:2] == pytest.approx([10, 20], abs=0.3)
    assert down["site_mm"][2] > 60
    past = ask(server, "frame", ray={"origin_mm": [150, 0, 500], "direction": [0, 0, -1]})
    assert past["site_mm"][0] > 60


def test_a_bent_coil_is_kept_clear_of_the_head_and_its_hair(small_basis):
    with viewing(small_basis, coil="double-cone", distance_mm=0, hair_mm=3) as bent:
        gaps = [ask(bent, "frame", site_mm=[0, 0, 90], angle_deg=a)["gap_mm"] for a in (0, 45, 90)]
    assert min(gaps) > 3


@pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")
@pytest.mark.parametrize("objective", ["magnitude", "mean-magnitude", "normal"])
def test_the_optimum_is_that_of_optimize(server, small_basis, tmp_path, objective):
    found = hpcfield.optimize(
        small_basis,
        coil="figure8",
        out=tmp_path / "best",
        target_mm=OTHER_MM,
        roi_radius_mm=RADIUS_MM,
        search_radius_mm=6,
        objective=objective,
    )
    best = ask(server, "optimum", region=1, objective=objective)
    region = ask(server, "frame", matrix_mm=best["matrix_mm"])["regions"][1]
    measure = {"magnitude": "vector_mean", "mean-magnitude": "mean", "normal": "normal"}[objective]
    wanted = found.attrs["findings"]["best"]
    assert region[measure] == pytest.approx(wanted["value"], rel=0.005, abs=1e-3)
    assert np.array(best["matrix_mm"])[:, 3] == pytest.approx(
        np.array(wanted["matrix"])[:, 3], 0.01
    )


@pytest.mark.parametrize("ending", [".csv", ".xml", ".txt", ".mrk"])
def test_a_saved_pose_reads_back(server, tmp_path, ending):
    matrix = ask(server, "frame", **SITE)["matrix_mm"]
    saved = ask(server, "save", matrix_mm=matrix, didt_a_per_us=80, name="<M1> & ü", ending=ending)
    (tmp_path / f"pose{ending}").write_bytes(saved["content"])
    table = read_poses(tmp_path / f"pose{ending}")
    assert table.names == ["<M1> & ü"]
    np.testing.assert_allclose(in_mm(table.values)[0], matrix, atol=1e-3)
    if ending == ".csv":
        assert (table.didt[0], saved["notes"]) == (80e6, [])
    else:
        assert saved["notes"][0].startswith("this format holds no dI/dt")


@pytest.mark.parametrize(
    ("route", "values", "words"),
    [
        ("frame", {}, "exactly one of"),
        ("frame", {"site_mm": [0, 0, float("nan")]}, "finite"),
        ("frame", {"matrix_mm": np.diag([2, 1, 1, 1]).tolist()}, "sheared or scaled"),
        ("frame", {"ray": {"origin_mm": [0, 0, 0], "direction": [0, 0, 0]}}, "unit vector"),
        ("frame", {**SITE, "picked_mm": [0, 0, 900]}, "400: .*mm"),
        ("frame", {**SITE, "padding": "x" * 17_000}, "small JSON object"),
        ("optimum", {"region": 2}, "no such region"),
        ("missing", {}, "404"),
    ],
)
def test_a_wrong_request_is_explained_and_does_no_harm(server, route, values, words):
    with pytest.raises(ValueError, match=words):
        ask(server, route, **values)
    assert ask(server, "frame", **SITE)["peak"] > 0


def test_without_its_head_a_basis_is_drawn_as_dots(small_files, tmp_path):
    shutil.copy(small_files / "head.msh", tmp_path)
    points = np.loadtxt(small_files / "points.csv", delimiter=",", skiprows=1)[:200]
    with pytest.warns(hpcfield.ResultWarning, match="outside the head"):
        hpcfield.basis(
            tmp_path / "head.msh", points=np.r_[[[0, 0, 500]], points], rank=8, out=tmp_path / "b"
        )
    (tmp_path / "head.msh").unlink()
    with (
        pytest.warns(hpcfield.ResultWarning, match="head.msh.*drawn as dots"),
        viewing(tmp_path / "b", poses=small_files / "poses.csv") as dots,
    ):
        scene = ask(dots, "scene")
        frame = ask(dots, "frame", **scene["start"])
    assert [pose["name"] for pose in scene["poses"]] == [f"p{row}" for row in range(40)]
    assert frame["matrix_mm"] == pytest.approx(np.array(scene["poses"][0]["matrix_mm"]))
    assert not len(scene["cortex_faces"])
    np.testing.assert_allclose(scene["cortex"].reshape(-1, 3), points, atol=1e-3)
    field = hpcfield.Evaluator(tmp_path / "b", coil="figure8")(frame["matrix_mm"])[1:]
    step = frame["level_step"]
    np.testing.assert_allclose(frame["levels"] * step, np.linalg.norm(field, axis=1), atol=step)


@pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")
def test_a_central_surface_shows_the_field_of_each_vertex(small_files, tmp_path):
    ball = icosphere(2)
    points = np.loadtxt(small_files / "points.csv", delimiter=",", skiprows=1)
    vertices = points[: 2 * len(ball.vertices)]
    for side, half in zip(("lh", "rh"), np.split(vertices, 2), strict=True):
        save_surface(tmp_path / f"m2m_a/surfaces/{side}.central.gii", half, ball.faces)
    shutil.copy(small_files / "head.msh", tmp_path / "m2m_a/a.msh")
    hpcfield.basis(tmp_path / "m2m_a", rank=8, out=tmp_path / "b")
    with viewing(tmp_path / "b") as central:
        scene = ask(central, "scene")
        frame = ask(central, "frame", **scene["start"])
    np.testing.assert_allclose(scene["cortex"].reshape(-1, 3), vertices, atol=1e-3)
    assert len(scene["cortex_faces"]) == 2 * ball.faces.size
    field = hpcfield.Evaluator(tmp_path / "b", coil="figure8")(frame["matrix_mm"])
    step = frame["level_step"]
    np.testing.assert_allclose(frame["levels"] * step, np.linalg.norm(field, axis=1), atol=step)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")
def test_a_head_of_surfaces_has_a_cortex_but_no_normals(tmp_path):
    tables = []
    for name, radius, inside, outside in [("brain", 70, 0.3, 0.01), ("scalp", 85, 0.01, 0)]:
        icosphere(3, radius).export(tmp_path / f"{name}.stl")
        tables.append(
            f"[[surfaces]]\nfile = '{name}.stl'\ninside = {inside}\noutside = {outside}\n"
        )
    (tmp_path / "head.toml").write_text("".join(tables))
    points = icosphere(3, 67).vertices
    upper = points[points[:, 2] > 0]
    hpcfield.basis(tmp_path / "head.toml", solver="bem", points=upper, rank=8, out=tmp_path / "b")
    with viewing(tmp_path / "b", target_mm=(0, 0, 67), roi_radius_mm=RADIUS_MM) as shells:
        scene = ask(shells, "scene")
        (region,) = ask(shells, "frame", **scene["start"])["regions"]
        with pytest.raises(ValueError, match="no cortical normals"):
            ask(shells, "optimum", region=0, objective="normal")
    assert (region["mean"] > 0.3, region["normal"]) == (True, None)
    vertices = scene["cortex"].reshape(-1, 3)
    np.testing.assert_allclose(np.linalg.norm(vertices, axis=1), 70, atol=0.01)
    assert scene["has_value"][vertices[:, 2] > 5].all()
    assert not scene["has_value"][vertices[:, 2] < -10].any()


def report_with(server, words):
    """Wait for a report of the tracker whose status has these words."""
    report = ask(server, "tracker")["report"]
    for _ in range(4):
        if words not in report["status"]:
            report = ask(server, "tracker", after=report["number"])["report"]
    assert words in report["status"]
    return report


def test_a_tracker_is_followed_through_losses_and_a_new_connection(small_basis, server):
    pose = np.array(ask(server, "frame", **SITE)["matrix_mm"])
    assert ask(server, "tracker")["report"] is None
    with MockTracker() as tracker, viewing(small_basis, tracker=tracker.address) as following:
        assert report_with(following, "waiting for a transform")["matrix_mm"] is None
        tracker.send_pose(pose)
        assert report_with(following, "is tracked")["matrix_mm"] == pytest.approx(pose, abs=1e-4)
        tracker.send_pose(pose, status="MISSING")
        assert report_with(following, "not tracked")["matrix_mm"] is None
        tracker.send_pose(np.eye(4), name="Pointer")
        assert report_with(following, "sends Coil, Pointer")["matrix_mm"] is None
        tracker.hang_up()
        tracker.send_pose(pose)
        assert report_with(following, "is tracked")["matrix_mm"] == pytest.approx(pose, abs=1e-4)


def test_several_tools_in_one_burst_need_a_device(small_basis):
    with MockTracker() as tracker, viewing(small_basis, tracker=tracker.address) as following:
        tracker.send_poses({"Coil": np.eye(4), "Pointer": np.eye(4)})
        assert report_with(following, "sends Coil, Pointer")["matrix_mm"] is None


def test_the_address_of_a_tracker():
    assert tracker_address("localhost") == ("localhost", 18944)
    assert tracker_address("[::1]:20") == ("::1", 20)
    for wrong in ("", "18944", ":18944", "localhost:x", "localhost:70000", "tcp://localhost:1"):
        with pytest.raises(hpcfield.InputError, match="is no address"):
            tracker_address(wrong)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--port=70000"], "port is 70000"),
        (["--device=Coil"], "Give the tracker's address"),
        (["--didt-a-per-us=0"], "didt_a_per_us is 0"),
        (["--snap=crown"], "target: .*needs either a centre or a mask"),
        (["--region=M1"], "a value must follow"),
        (["--region=far=0,0,900,5"], "far: "),
        (["--target=0,0,60", "--region=target=0,0,60,9"], "two are called 'target'"),
    ],
)
def test_wrong_options_are_refused(cli, small_basis, monkeypatch, flags, words):
    monkeypatch.setattr(ViewServer, "serve_forever", lambda _: None)
    status, _, errors = cli("view", small_basis, "--coil=figure8", *flags)
    assert status == 2
    assert re.search(words, errors)


def test_a_taken_port_and_a_missing_library_name_the_remedy(small_basis, monkeypatch):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(hpcfield.InputError, match=r"cannot listen on port .* Choose another"),
    ):
        hpcfield.view(small_basis, coil="figure8", port=taken.getsockname()[1])
    monkeypatch.setitem(sys.modules, "jupyter_threejs_sage", None)
    with pytest.raises(hpcfield.InputError, match="pip install jupyter-threejs-sage"):
        hpcfield.view(small_basis, coil="figure8")


def test_the_commands_of_the_manual_start(cli, small_basis, small_files, monkeypatch):
    monkeypatch.setattr(ViewServer, "serve_forever", lambda _: None)
    monkeypatch.chdir(small_files)
    lines = "".join(examples("view.md", "bash")).replace("\\\n", "").splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("hpcfield view")]
    assert len(commands) > 3
    for words in commands:
        with MockTracker() as tracker:
            own = {"basis.zarr": small_basis, "8800": 0, "127.0.0.1:18944": tracker.address}
            status, _, errors = cli(*(own.get(word, word) for word in words))
        assert (status, "Open http://127.0.0.1:" in errors) == (0, True), errors


@pytest.mark.slow
def test_the_command_from_a_wheel_has_one_port_on_loopback(small_basis, tmp_path, monkeypatch):
    pip = [sys.executable, "-m", "pip", "--quiet", "install", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", tmp_path / "site", ROOT], check=True)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    with MockTracker() as tracker:
        flags = ["--coil=figure8", f"--tracker={tracker.address}"]
        command = [sys.executable, "-m", "hpcfield", "view", small_basis, *flags]
        # A shell's background job ignores Ctrl-C, and its children would inherit that.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        process = psutil.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
        signal.signal(signal.SIGINT, before)
        with process:
            try:
                line = next(each for each in process.stderr if each.startswith("Open"))
                port, query = re.fullmatch(r"Open http://127.0.0.1:(\d+)/(\S+)\n", line).groups()
                page = fetch(int(port), f"/{query}")[1].decode()
                links = re.findall(r'(?:src|href)="(\w+\.\w+\?[^"]+)', page)
                statuses = [fetch(int(port), f"/{link}")[0] for link in links]
                sockets = process.net_connections()
                process.send_signal(signal.SIGINT)
                assert process.wait(60) == 0
            finally:
                if process.is_running():
                    process.kill()
    assert statuses == [200] * 6
    listening = [each.laddr for each in sockets if each.status == "LISTEN"]
    assert listening == [("127.0.0.1", int(port))]
