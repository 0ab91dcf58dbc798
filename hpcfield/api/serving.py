"""Poses in and fields out over OpenIGTLink, as 3D Slicer speaks it."""

import select
import socket
import socketserver
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import ip_address

import numpy as np

from hpcfield.anatomy.resampling import grid_round, taken, voxel_rows
from hpcfield.api.common import PathLike
from hpcfield.api.realtime import Evaluator
from hpcfield.arrays import MM
from hpcfield.errors import InputError, ResultWarning
from hpcfield.formats import igtl
from hpcfield.store.variables import in_mm

_LARGEST = 2**20  # bytes of a message
_PATIENCE = 5  # s for which a client may stall in the middle of a message
_ROW = 1024  # points per row of the image of vectors; its sides are 16-bit numbers
_MOST_SKIPPED = 10_000  # messages read in one go, so that a flood still gets answers


class FieldServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(
        self,
        address: tuple[str, int],
        evaluator: Evaluator,
        didt: float,
        voxel: float | None,
        device: str | None,
    ) -> None:
        self.evaluator, self.didt, self.device = evaluator, didt, device
        self.lock, points = threading.Lock(), evaluator.points_mm * MM
        self.vectors, self.answered = voxel is None, 0
        if voxel is None:
            count = -(-len(points) // _ROW) * _ROW
            self.rows, self.affine = (
                np.arange(count).clip(max=len(points)).reshape(1, -1, _ROW),
                np.diag([MM] * 3 + [1]),
            )
        else:
            shape, self.affine = grid_round(points, voxel)
            self.rows = np.ascontiguousarray(voxel_rows(points, shape, self.affine).T)
        evaluator.is_valid(np.eye(4))  # so that no first pose waits for the scalp, or a kernel
        igtl.checksum(b"")
        try:
            super().__init__(address, _Client)
        except (OSError, OverflowError) as error:
            raise InputError(f"cannot listen on {address}: {error}. Choose another port.") from None

    def answer(self, header: igtl.Header, body: bytes) -> tuple[str, bytes]:
        """A pose's status, and its image."""
        try:
            matrix = in_mm(igtl.read_transform(header, body))
            with self.lock:
                field = self.evaluator(matrix, self.didt)
                if self.vectors:
                    name, values = "E", taken(field, self.rows)
                else:
                    norms = np.nan_to_num(np.sqrt(np.einsum("px,px->p", field, field)))
                    name, values = "magnE", taken(norms, self.rows, 0)[..., None]
                valid = self.evaluator.is_valid(matrix)
                self.answered += 1
        except InputError as error:
            return f"error: {error}", b""
        status = "ok" if valid else "outside the basis's valid region"
        return status, igtl.image_message(name, header.timestamp, values, self.affine)


class _Client(socketserver.BaseRequestHandler):
    server: FieldServer

    def handle(self) -> None:
        self.request.settimeout(_PATIENCE)
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        last = None
        with suppress(OSError):  # it left, stalled or spoke nonsense; the others go on
            while True:
                if pose := self._newest_pose():
                    status, image = self.server.answer(*pose)
                    if status != last:
                        self.request.sendall(
                            igtl.string_message("status", pose[0].timestamp, status)
                        )
                    last = status
                    self.request.sendall(image)

    def _newest_pose(self) -> tuple[igtl.Header, bytes] | None:
        """Wait for a message, then read all that have come: the older poses are stale."""
        newest, wanted = None, self.server.device
        for count in range(_MOST_SKIPPED):
            if not select.select([self.request], [], [], 0 if count else None)[0]:
                break
            header = igtl.Header.of(self._read(igtl.HEADER.size))
            if header.version not in (1, 2) or header.size > _LARGEST:
                raise ConnectionError
            body = self._read(header.size)
            if header.kind == b"TRANSFORM" and (wanted is None or header.device == wanted.encode()):
                newest = header, body
        return newest

    def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := self.request.recv(count - len(data))):
                raise ConnectionError
            data += more
        return data


def serve(
    basis: PathLike,
    *,
    coil: PathLike,
    host: str = "127.0.0.1",
    port: int = 18944,
    device: str | None = None,
    didt_a_per_us: float = 1.0,
    voxel_mm: float = 2.0,
    vectors: bool = False,
    target_mm: Sequence[float] | None = None,
    roi_radius_mm: float = 5.0,
) -> int:
    """Answer each TRANSFORM, or those of one `device`, with an IMAGE, until interrupted.

    The image is "magnE" on a grid of `voxel_mm`; with `vectors` it is "E" at the basis's points.
    The result is the number of poses answered.
    """
    evaluator = Evaluator(basis, coil=coil, target_mm=target_mm, roi_radius_mm=roi_radius_mm)
    voxel = None if vectors else voxel_mm * MM
    with FieldServer((host, port), evaluator, didt_a_per_us, voxel, device) as server:
        address, port = server.socket.getsockname()
        if not ip_address(address).is_loopback:
            text = f"anyone who reaches {address} can read the fields: there is no login."
            warnings.warn(text, ResultWarning, stacklevel=2)
        print(f"Listening on {address}:{port}. Ctrl-C stops.", file=sys.stderr, flush=True)
        with suppress(KeyboardInterrupt):
            server.serve_forever()
        return server.answered
