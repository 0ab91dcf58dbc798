import socket
import struct
import threading
import time
import tracemalloc

import numpy as np
import pyigtl
import pytest
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st

import hpcfield
from hpcfield.api.serving import FieldServer
from hpcfield.arrays import MM
from hpcfield.bases import realtime
from hpcfield.formats.points import write_points
from hpcfield.kernels.quantised import QuantisedPatches, quantised


@pytest.fixture(scope="module")
def swept(small_files, small_basis, tmp_path_factory):
    out = tmp_path_factory.mktemp("swept") / "s"
    return hpcfield.sweep(
        small_basis, coil="figure8", poses=small_files / "poses.csv", out=out
    ).load()


@pytest.fixture(scope="module")
def evaluator(small_basis):
    return hpcfield.Evaluator(small_basis, coil="figure8")


@pytest.fixture
def serving(evaluator):
    servers, clients = [], []

    def start(voxel=None, device=None):
        servers.append(FieldServer(("127.0.0.1", 0), evaluator, 1.0, voxel, device))
        threading.Thread(target=servers[-1].serve_forever, args=[0.05], daemon=True).start()
        clients.append(pyigtl.OpenIGTLinkClient(*servers[-1].server_address))
        return servers[-1], clients[-1]

    yield start
    for server, client in zip(servers, clients, strict=True):
        client.stop()
        server.shutdown()
        server.server_close()


def transform(matrix, version=1):
    message = pyigtl.TransformMessage(np.array(matrix), device_name="coil")
    message.header_version = version
    return message


@given(
    st.integers(0, 2**32),
    st.lists(st.tuples(st.integers(1, 40), st.integers(1, 100)), min_size=1, max_size=12),
)
def test_quantised_products(seed, shapes):
    rng, ends = np.random.default_rng(seed), np.cumsum([points for _, points in shapes])
    rows = np.split(rng.permutation(ends[-1]), ends[:-1])
    fields = [rng.normal(size=(*shape, 3)).astype("f4") for shape in shapes]
    common = rng.normal(size=rng.integers(1, 50)).astype("f4")
    mixings = [rng.normal(size=(count, len(common))) / len(common) for count, _ in shapes]
    packed = QuantisedPatches(rows, list(map(quantised, mixings, fields)))
    packed.combine(common)
    for some, each, mixing in zip(rows, fields, mixings, strict=True):
        w = mixing @ common
        steps = np.abs(each).max(axis=(1, 2)) / np.where(np.arange(len(w)) < 8, 32767, 127)
        wrong = packed.sum[some] - np.tensordot(w, each, 1)
        assert np.abs(wrong).max() < 1e-5 + np.abs(w) @ steps / 2


def test_patches_keep_the_order_of_points_and_those_outside(small_files, tmp_path, monkeypatch):
    points = np.loadtxt(small_files / "points.csv", delimiter=",", skiprows=1)
    points = np.vstack([points, points[:400] + np.array([0, 0, 500])])
    np.random.default_rng(0).shuffle(points)
    write_points(tmp_path / "p.csv", points * MM)
    with pytest.warns(hpcfield.ResultWarning):
        hpcfield.basis(
            small_files / "head.msh", points=tmp_path / "p.csv", rank=32, out=tmp_path / "b"
        )
    swept = hpcfield.sweep(
        tmp_path / "b", coil="figure8", poses=small_files / "poses.csv", out=tmp_path / "s"
    )
    monkeypatch.setattr(realtime, "_PATCH", 100)
    field = hpcfield.Evaluator(tmp_path / "b", coil="figure8")(
        swept["matrix_mm"][0], float(swept["didt_a_per_us"][0])
    )
    inside = points[:, 2] < 300
    assert (np.isfinite(field) == inside[:, None]).all()
    assert relative_error(field[inside], swept["E"][0].to_numpy()[inside]) < 0.004


def test_frames_equal_the_sweep_without_allocating(evaluator, swept):
    poses, didt = swept["matrix_mm"].to_numpy(), swept["didt_a_per_us"].to_numpy()
    for pose, rate, exact in zip(poses, didt, swept["E"].to_numpy(), strict=True):
        assert relative_error(evaluator(pose, rate), exact) < 0.004
    tracemalloc.start()
    field = evaluator(poses[3])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < field.nbytes / 3
    assert evaluator.is_valid(poses[0])
    assert not evaluator.is_valid(np.eye(4))
    with pytest.raises(hpcfield.InputError, match="sheared or scaled"):
        evaluator(np.diag([2, 1, 1, 1]))


@pytest.mark.parametrize("version", [1, 2])
def test_a_client_gets_the_field_of_its_pose(serving, swept, version):
    _, client = serving()
    client.send_message(transform(swept["matrix_mm"][0], version))
    image = client.wait_for_message("E", timeout=30).image.reshape(-1, 3)
    assert relative_error(image[:3000], swept["E"][0].to_numpy()) < 0.004
    assert client.wait_for_message("status", timeout=30).string == "ok"


def test_the_volume_lies_where_the_field_is(serving, swept):
    _, client = serving(0.002)
    client.send_message(transform(swept["matrix_mm"][0]))
    message, norms = (
        client.wait_for_message("magnE", timeout=30),
        np.linalg.norm(swept["E"][0], axis=1),
    )
    peak = np.unravel_index(message.image.argmax(), message.image.shape)[2::-1]
    assert message.image.max() == pytest.approx(norms.max(), rel=0.01)
    where = (message.ijk_to_world_matrix @ [*peak, 1])[:3]
    assert np.linalg.norm(where - swept["point_mm"][norms.argmax()]) <= 2


def test_stale_poses_are_dropped_and_bad_clients_do_no_harm(serving, swept, monkeypatch):
    server, client = serving()
    good = transform(swept["matrix_mm"][3]).pack()
    for nonsense in (b"GET / HTTP/1.1\r\n" * 9, good[:70], good[:42] + b"\xff" * 16, good):
        with socket.create_connection(server.server_address) as rude:
            rude.sendall(nonsense)
    client.send_message(transform(np.diag([2.0, 1, 1, 1])))
    assert "sheared" in client.wait_for_message("status", timeout=30).string

    answered, answer = [], server.answer
    monkeypatch.setattr(server, "answer", lambda *pose: answered.append(pose) or answer(*pose))
    with socket.create_connection(server.server_address) as fast:
        fast.sendall(transform(swept["matrix_mm"][0]).pack() * 200 + good)
        deadline = time.monotonic() + 30
        while not (answered and answered[-1][1] == good[58:]) and time.monotonic() < deadline:
            time.sleep(0.01)
    assert answered[-1][1] == good[58:]
    assert len(answered) < 10


def received(connection):
    """Return the type, the name and the body of the next message."""
    header = connection.recv(58, socket.MSG_WAITALL)
    _, kind, name, _, size, _ = struct.unpack(">H12s20sQQQ", header)
    body = b""
    while len(body) < size:
        more = connection.recv(size - len(body))
        assert more
        body += more
    return kind.rstrip(b"\0"), name.rstrip(b"\0"), body


def asked(connection, kind, name=b""):
    connection.sendall(struct.pack(">H12s20sQQQ", 1, kind, name, 0, 0, 0))
    return received(connection)


@pytest.mark.parametrize("status", ["MISSING", "INVALID", "OUT_OF_VIEW"])
def test_a_tool_that_is_not_tracked_gets_no_field(serving, swept, status):
    server, _ = serving()
    message = transform(swept["matrix_mm"][0], 2)
    with socket.create_connection(server.server_address, timeout=30) as connection:
        message.metadata = {"Other": "x", "TransformStatus": "OK"}
        connection.sendall(message.pack())
        assert received(connection)[2][4:] == b"ok"
        assert received(connection)[:2] == (b"IMAGE", b"E")
        message.metadata["TransformStatus"] = status
        connection.sendall(message.pack())
        assert received(connection)[2][4:] == b"not tracked"
        assert asked(connection, b"GET_IMAGE") == (b"IMAGE", b"", b"")


def test_queries_are_answered_and_long_names_match(serving, swept):
    name = "FigureOfEightCoilToReference"
    server, _ = serving(device=name)
    pose = pyigtl.TransformMessage(np.array(swept["matrix_mm"][0]), device_name=name)
    with socket.create_connection(server.server_address, timeout=30) as connection:
        connection.sendall(transform(swept["matrix_mm"][0]).pack())  # from another device
        assert asked(connection, b"GET_IMAGE", b"E") == (b"IMAGE", b"E", b"")
        assert asked(connection, b"GET_TRANS", b"a") == (b"TRANSFORM", b"a", b"")
        assert asked(connection, b"STT_TDATA", b"a") == (b"RTS_TDATA", b"a", b"\x01")
        assert asked(connection, b"GET_STATUS")[2][:2] == b"\0\x01"
        assert b"GET_IMAGE\0\0\0" in asked(connection, b"GET_CAPABIL")[2]
        connection.sendall(pose.pack())
        status = received(connection)
        image = received(connection)
        assert image[2]
        assert asked(connection, b"GET_IMAGE") == image
        assert asked(connection, b"GET_STRING", b"status") == status
        assert asked(connection, b"GET_IMAGE", b"T1") == (b"IMAGE", b"T1", b"")
