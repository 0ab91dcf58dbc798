"""The coil's pose from a tracker's OpenIGTLink server.

The view is the client, so that it opens no port that lacks the token.
"""

import socket
import threading
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from hpcfield.api.igtl_stream import PATIENCE_S, Transform, next_messages
from hpcfield.arrays import in_mm
from hpcfield.errors import InputError
from hpcfield.formats import igtl
from hpcfield.options.lab import ServerOptions

_RETRY_S = 1.0
_LONGEST_WAIT_S = 20.0  # of a page for news, after which it asks again


def tracker_address(text: str) -> tuple[str, int]:
    """Return the host and the port of HOST:PORT. Without a port, it is the protocol's usual one."""
    wrong = InputError(f"tracker: '{text}' is no address. Write it as in 127.0.0.1:18944.")
    try:
        parts = urlsplit(f"//{text}")
        port = ServerOptions.defaults().port if parts.port is None else parts.port
        host = (parts.hostname or "").encode("idna").decode()
    except ValueError:
        raise wrong from None
    if not host or host.isdigit() or not port or parts.netloc != text or "@" in text:
        raise wrong
    return host, port


class Tracker:
    """Keeps the newest pose that a server sends, and connects again whenever it is cut off."""

    def __init__(self, address: tuple[str, int], device: str | None) -> None:
        self._address = address
        self._device = device
        self._name = "{}:{}".format(*address)
        self._changed = threading.Condition()
        self._report: dict[str, Any] = {
            "number": 0,
            "status": f"Connecting to {self._name}.",
            "matrix_mm": None,
        }
        self._stopped = threading.Event()
        self._connection: socket.socket | None = None
        self._thread = threading.Thread(target=self._follow, name="tracker", daemon=True)

    def start(self) -> None:
        """Connect, in the background."""
        self._thread.start()

    def stop(self) -> None:
        """Close the connection."""
        self._stopped.set()
        if self._connection:
            with suppress(OSError):
                self._connection.shutdown(socket.SHUT_RDWR)

    def report_after(self, number: int) -> dict[str, Any]:
        """Wait a while for a report other than that of this number, and return the newest.

        It has its `number`, a `status` in words, and `matrix_mm`, which is None without a pose.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._report["number"] != number, _LONGEST_WAIT_S)
            return self._report

    def _follow(self) -> None:
        while not self._stopped.is_set():
            try:
                with socket.create_connection(self._address, PATIENCE_S) as self._connection:
                    self._listen(self._connection)
            except OSError as error:
                cause = error.strerror or error
                self._publish(f"No connection to {self._name} ({cause}). Trying again.")
            self._stopped.wait(_RETRY_S)

    def _listen(self, connection: socket.socket) -> None:
        wanted = f"the transform '{self._device}'" if self._device else "a transform"
        self._publish(f"Connected to {self._name}, and waiting for {wanted}.")
        names: set[str] = set()
        while not self._stopped.is_set():
            transforms, query = next_messages(connection, self._device)
            if query:
                connection.sendall(igtl.reply(query, []))
            if not transforms:
                continue
            names |= {header.device.decode(errors="replace") for header, _ in transforms}
            if len(names) == 1:
                self._take(transforms[0], *names)
            else:
                listed = ", ".join(sorted(names))
                self._publish(f"The tracker sends {listed}. Name the coil's with --device.")

    def _take(self, transform: Transform, name: str) -> None:
        try:
            matrix_mm = in_mm(igtl.read_transform(*transform))
        except InputError as error:
            self._publish(f"{name}: {error}")
            return
        if np.isnan(matrix_mm).any():
            self._publish(f"{name} is not tracked.")
        else:
            self._publish(f"{name} is tracked.", matrix_mm.tolist())

    def _publish(self, status: str, matrix_mm: list[list[float]] | None = None) -> None:
        with self._changed:
            last = self._report
            if (status, matrix_mm) != (last["status"], last["matrix_mm"]):
                number = last["number"] + 1
                self._report = {"number": number, "status": status, "matrix_mm": matrix_mm}
                self._changed.notify_all()
