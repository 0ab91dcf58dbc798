import socket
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
from hpcfield.kernels.quantised import QuantisedVectors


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

    def start(voxel=None):
        servers.append(FieldServer(("127.0.0.1", 0), evaluator, 1.0, voxel, None))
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


@given(st.integers(0, 2**32), st.integers(1, 100), st.integers(1, 300))
def test_quantised_products(seed, count, length):
    rng = np.random.default_rng(seed)
    vectors, weights = (
        rng.normal(size=(count, length)).astype("f4"),
        rng.normal(size=count).astype("f4"),
    )
    packed = QuantisedVectors(count, length)
    packed.fill(0, vectors)
    packed.combine(weights)
    steps = np.abs(vectors).max(axis=1) / np.where(np.arange(count) < 32, 32767, 127)
    assert np.abs(packed.sum - weights @ vectors).max() < 1e-5 + np.abs(weights) @ steps / 2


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
