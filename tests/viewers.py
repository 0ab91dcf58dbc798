"""A running view, requests to it, and a tracker for it to follow."""

import json
import queue
import socket
import threading
from contextlib import contextmanager
from http.client import HTTPConnection

import numpy as np
import pyigtl
import pytest

import hpcfield
from hpcfield.api.viewer.server import ViewServer

TARGET_MM = (-35, -16, 44)
RADIUS_MM = 15


@contextmanager
def viewing(basis, **options):
    """Run `hpcfield.view` in a thread, and yield its server."""
    started = queue.Queue()

    def serve_forever(server):
        started.put(server)
        super(ViewServer, server).serve_forever(0.05)

    def run():
        try:
            hpcfield.view(basis, **{"coil": "figure8", **options})
        except Exception as error:
            started.put(error)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ViewServer, "serve_forever", serve_forever)
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        server = started.get(timeout=600)
    if isinstance(server, Exception):
        raise server
    try:
        yield server
    finally:
        server.shutdown()
        thread.join()


def fetch(port, path, method="GET", body=None):
    """Return the status and the content of one request."""
    connection = HTTPConnection("127.0.0.1", port, timeout=300)
    try:
        connection.request(method, path, body)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def ask(server, route, **values):
    """Ask as the page does. A refusal raises ValueError."""
    path = f"/{route}?token={server.token}"
    status, content = fetch(server.port, path, "POST", json.dumps(values))
    if status != 200:
        raise ValueError(f"{status}: {content.decode()}")
    start = 4 + int.from_bytes(content[:4], "little")
    answer = json.loads(content[4:start])
    for name, kind, size in answer["arrays"]:
        answer[name] = np.frombuffer(content[start : start + size], kind)
        start += size
    return answer


def in_sphere(points_mm, centre_mm=TARGET_MM):
    return np.linalg.norm(points_mm - centre_mm, axis=1) <= RADIUS_MM


class MockTracker(socket.socket):
    """An OpenIGTLink server on loopback, whose messages another library packs."""

    def __init__(self):
        super().__init__()
        self.bind(("127.0.0.1", 0))
        self.listen()
        self.settimeout(60)
        self.address = f"127.0.0.1:{self.getsockname()[1]}"
        self.client = None

    def send_pose(self, matrix_mm, name="Coil", status="OK"):
        self.send_poses({name: matrix_mm}, status)

    def send_poses(self, by_name, status="OK"):
        """Send the poses of several tools in one piece."""
        data = b""
        for name, matrix_mm in by_name.items():
            message = pyigtl.TransformMessage(np.array(matrix_mm, float), device_name=name)
            message.header_version = 2
            message.metadata = {"TransformStatus": status}
            data += message.pack()
        self.client = self.client or self.accept()[0]
        self.client.sendall(data)

    def hang_up(self):
        if self.client:
            self.client.close()
        self.client = None

    def close(self):
        self.hang_up()
        super().close()
