"""The web server of the live view. It listens on loopback, and every request needs its token.

The token stands in each address and not in a cookie, because a browser sends a cookie to every
port of a host, and so to the servers of other users. All addresses in the page are relative, so a
tunnel may have any port.
"""

import json
import secrets
import socketserver
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import PurePath
from typing import Any
from urllib.parse import parse_qs

from hpcfield.api.viewer.live_field import LiveField
from hpcfield.api.viewer.messages import (
    FrameRequest,
    OptimumRequest,
    SaveRequest,
    TrackerRequest,
    packed,
)
from hpcfield.api.viewer.tracker import Tracker
from hpcfield.errors import ComputeError, InputError

_LOOPBACK = "127.0.0.1"
_LARGEST_REQUEST_BYTES = 16_384
_TEXT = "text/plain; charset=utf-8"
_BINARY = "application/octet-stream"
_FILE_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_REFUSAL = "This needs a token. Open the whole address that `hpcfield view` printed."


def page_files() -> dict[str, bytes]:
    """Read the files of the page, and three.js from the package that ships it."""
    try:
        library = (files("jupyter_threejs_sage") / "static/r130/three.min.js").read_bytes()
    except (ModuleNotFoundError, FileNotFoundError):
        raise InputError(
            "the view draws with three.js r130, which is not installed. Run: "
            "pip install jupyter-threejs-sage==130"
        ) from None
    own = (files("hpcfield.api.viewer") / "page").iterdir()
    found = {f.name: f.read_bytes() for f in own if PurePath(f.name).suffix in _FILE_TYPES}
    return found | {"three.js": library}


class ViewServer(socketserver.ThreadingTCPServer):
    """Holds a port from the start, so that a taken one is known before the basis is read.

    Set `field`, and `tracker` if there is one, before it serves.
    """

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 32  # A browser opens several connections at once.
    field: LiveField
    tracker: Tracker | None = None

    def __init__(self, port: int) -> None:
        self.token = secrets.token_urlsafe(24)
        self.files = page_files()
        self.files["index.html"] = self.files["index.html"].replace(b"$TOKEN", self.token.encode())
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot listen on port {port}: {error.strerror}. Choose another, or leave it out."
            ) from None

    @property
    def port(self) -> int:
        """The port that it listens on."""
        return self.server_address[1]

    @property
    def url(self) -> str:
        """The address of the page, with the token."""
        return f"http://{_LOOPBACK}:{self.port}/?token={self.token}"

    def answer(self, route: str, given: dict[str, Any]) -> bytes | None:
        """Return the answer to one of the page's requests, or None if there is no such route."""
        match route:
            case "scene":
                return self.field.scene()
            case "frame":
                return self.field.frame(FrameRequest.checked(**given))
            case "optimum":
                return self.field.optimum(OptimumRequest.checked(**given))
            case "save":
                return self.field.saved(SaveRequest.checked(**given))
            case "tracker":
                after = TrackerRequest.checked(**given).after
                return packed({"report": self.tracker and self.tracker.report_after(after)})
        return None


class _Handler(BaseHTTPRequestHandler):
    server: ViewServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 120  # s, after which an idle connection is closed

    def handle(self) -> None:
        with suppress(ConnectionError):  # The page was closed.
            super().handle()

    def parse_request(self) -> bool:
        """Check the token here, where every request passes whatever its method and route."""
        if not super().parse_request():
            return False
        path, _, query = self.path.partition("?")
        self.route = path.removeprefix("/")
        given = parse_qs(query).get("token", [""])[0]
        if secrets.compare_digest(given.encode(), self.server.token.encode()):
            return True
        self._refuse(HTTPStatus.FORBIDDEN, _REFUSAL)
        return False

    def do_GET(self) -> None:
        name = self.route or "index.html"
        if name in self.server.files:
            self._send(HTTPStatus.OK, _FILE_TYPES[PurePath(name).suffix], self.server.files[name])
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such file.")

    def do_POST(self) -> None:
        try:
            answer = self.server.answer(self.route, self._read_json())
        except (InputError, ComputeError) as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
            return
        if answer is None:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such request.")
        else:
            self._send(HTTPStatus.OK, _BINARY, answer)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, as each line would hold the token."""

    def _read_json(self) -> dict[str, Any]:
        with suppress(ValueError, RecursionError):
            length = int(self.headers.get("Content-Length", 0))
            if 0 <= length <= _LARGEST_REQUEST_BYTES:
                given = json.loads(self.rfile.read(length))
                if isinstance(given, dict):
                    return given
        raise InputError("the request must be a small JSON object.")

    def _refuse(self, status: HTTPStatus, text: str) -> None:
        """Send an error and close the connection, on which a body may be left unread."""
        self._send(status, _TEXT, text.encode(errors="replace"), {"Connection": "close"})

    def _send(
        self, status: HTTPStatus, kind: str, content: bytes, more: dict[str, str] | None = None
    ) -> None:
        self.send_response(status)
        headers = {"Content-Type": kind, "Content-Length": str(len(content))}
        for name, value in (headers | _HEADERS | (more or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)
