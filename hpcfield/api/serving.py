"""Poses in and fields out over OpenIGTLink, as 3D Slicer speaks it."""

import math
import socket
import socketserver
import sys
import threading
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

import numpy as np

from hpcfield.anatomy.resampling import grid_round, taken, voxel_rows
from hpcfield.api.common import PathLike
from hpcfield.api.igtl_stream import PATIENCE_S, next_messages
from hpcfield.api.realtime import Evaluator
from hpcfield.arrays import MM, in_mm
from hpcfield.errors import InputError, ResultWarning
from hpcfield.formats import igtl
from hpcfield.options.bases import PointRegion
from hpcfield.options.lab import ServerOptions
from hpcfield.options.regions import RegistrationChoice

_DEFAULTS = ServerOptions.defaults()
_REGION = PointRegion.defaults()
_REGISTRATION = RegistrationChoice.defaults()
_ROW = 1024  # points per row of the image of vectors; its sides are 16-bit numbers


class FieldServer(socketserver.ThreadingTCPServer):
    """A server that answers each client's poses with the field of one evaluator.

    Parameters
    ----------
    address : (str, int)
        The host and the port to listen on.
    evaluator : Evaluator
        What computes the fields.
    didt : float
        The rate of change of the coil's current, in A/µs.
    voxel : float or None
        The size in m of the voxels of the image of magnitudes. With None, the vectors are sent.
    device : str or None
        If it is given, only the transforms of this name are answered.

    Raises
    ------
    InputError
        If the address cannot be listened on.
    """

    allow_reuse_address = True
    daemon_threads = True

    def __init__(
        self,
        address: tuple[str, int],
        evaluator: Evaluator,
        didt: float,
        voxel: float | None,
        device: str | None,
    ) -> None:
        self.evaluator = evaluator
        self.didt = didt
        self.device = device
        self.lock = threading.Lock()
        self.vectors = voxel is None
        self.answered = 0
        self.latest: list[bytes] = []  # the status and any image of the last pose, for queries
        points = evaluator.points_mm * MM
        if voxel is None:
            count = math.ceil(len(points) / _ROW) * _ROW
            self.rows = np.arange(count).clip(max=len(points)).reshape(1, -1, _ROW)
            self.affine = np.diag([MM] * 3 + [1])
        else:
            shape, self.affine = grid_round(points, voxel)
            self.rows = np.ascontiguousarray(voxel_rows(points, shape, self.affine).T)
        evaluator.is_valid(np.eye(4))  # so that no first pose waits for the scalp, or a kernel
        igtl.checksum(b"")
        try:
            super().__init__(address, _Client)
        except OSError as error:
            raise InputError(f"cannot listen on {address}: {error}. Choose another port.") from None

    def answer(self, header: igtl.Header, body: bytes) -> tuple[str, bytes]:
        """Compute the answer to one pose.

        Parameters
        ----------
        header : Header
            The header of a TRANSFORM message.
        body : bytes
            The rest of that message.

        Returns
        -------
        status : str
            "ok", or what is wrong with the pose.
        image : bytes
            The IMAGE message. It is empty if the pose has no field.
        """
        try:
            matrix = in_mm(igtl.read_transform(header, body))
            if np.isnan(matrix).any():
                return "not tracked", b""
            with self.lock:
                field = self.evaluator(matrix, self.didt)
                if self.vectors:
                    values = taken(field, self.rows)
                else:
                    norms = np.nan_to_num(np.sqrt(np.einsum("px,px->p", field, field)))
                    values = taken(norms, self.rows, 0)[..., None]
                valid = self.evaluator.is_valid(matrix)
                self.answered += 1
        except InputError as error:
            return f"error: {error}", b""
        status = "ok" if valid else "outside the basis's valid region"
        name = "E" if self.vectors else "magnE"
        return status, igtl.image_message(name, header.timestamp, values, self.affine)


class _Client(socketserver.BaseRequestHandler):
    server: FieldServer

    def handle(self) -> None:
        self.request.settimeout(PATIENCE_S)
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        last_status = None
        with suppress(OSError):  # it left, stalled or spoke nonsense; the others go on
            while True:
                poses, query = next_messages(self.request, self.server.device)
                if poses:
                    header, body = poses[-1]
                    status, image = self.server.answer(header, body)
                    text = igtl.string_message("status", header.timestamp, status)
                    self.server.latest = [text, image] if image else [text]
                    if status != last_status:
                        self.request.sendall(text)
                    last_status = status
                    self.request.sendall(image)
                if query:
                    self.request.sendall(igtl.reply(query, self.server.latest))


def serve(
    basis: PathLike,
    *,
    coil: Any,
    host: str = _DEFAULTS.host,
    port: int = _DEFAULTS.port,
    device: str | None = None,
    didt_a_per_us: float = _DEFAULTS.didt_a_per_us,
    voxel_mm: float = _DEFAULTS.voxel_mm,
    vectors: bool = False,
    target_mm: Sequence[float] | None = None,
    roi_radius_mm: float = _REGION.radius_mm,
    space: str = "subject",
    warp: Any = None,
    registration: str = _REGISTRATION.registration,
    mask: Any = None,
    labels: Sequence[int | str] = _REGION.labels,
    sphere: Sequence[PathLike] = (),
    snap: str | None = None,
    on: str = _REGION.on,
    union: Sequence[Mapping[str, Any]] = (),
    intersection: Sequence[Mapping[str, Any]] = (),
    difference: Sequence[Mapping[str, Any]] = (),
    largest_cluster: Mapping[str, Any] | None = None,
    trust: Sequence[str] = (),
) -> int:
    """Serve the field of each coil pose over OpenIGTLink, until interrupted.

    A client such as 3D Slicer sends the coil's pose as a TRANSFORM, from the coil's frame to RAS
    in mm. It gets the field as an IMAGE, and a STRING called "status" whenever that changes. A
    pose that the tracker marks as missing or invalid gets the status "not tracked" and no image.

    Parameters
    ----------
    basis : path
        The store of a basis, as `basis` writes it.
    coil : Coil, str or path
        The coil, or anything that `Coil.load` takes.
    host : str
        The address to listen on. The protocol has no login, so any other than a loopback address
        gives a warning.
    port : int
        The TCP port to listen on. With 0, the system chooses one.
    device : str, optional
        Answer only the transforms of this name. The protocol sends its first 20 bytes, and those
        are compared. By default every transform is answered.
    didt_a_per_us : float
        The rate of change of the coil's current, in A/µs.
    voxel_mm : float
        The size of the voxels of the image "magnE", in mm. It holds the field's magnitude in V/m,
        and is zero away from the basis's points.
    vectors : bool
        Send the image "E" instead. It holds the field in V/m at the points in their order, in rows
        of 1,024 that end in NaN.
    target_mm : sequence of 3 floats, optional
        Keep only the points near this position, in mm.
    roi_radius_mm : float
        How far from `target_mm` points are kept, in mm.
    space : str
        The space of the region: "subject", "mni", "fsaverage" or "fs_lr".
    warp : path or nibabel image, optional
        SimNIBS's MNI2Conform_nonl, which carries MNI space to the head; by default that of the
        head's SimNIBS folder.
    registration : str
        How the MNI template is fitted to a head without a warp. "deformable" follows the gyri;
        "affine" is approximate.
    mask : path, pair of paths or nibabel image, optional
        In place of the sphere, a mask, weights or an atlas: a volume, or an .annot, .label,
        per-vertex, GIFTI or CIFTI file, or one such file for each hemisphere.
    labels : sequence of int or str
        The labels of that atlas that make the region, by number or name.
    sphere : sequence of path
        The spheres of a surface file's mesh, registered to fsaverage. "fs_lr" needs them.
    snap : str, optional
        Move the centre to the nearest "cortex", or to the nearest "crown" of a gyrus.
    on : str
        Keep the region's points in the "volume", or those nearest to its mid-cortical "surface".
    union : list of mapping
        Shapes that are added to the region. Each has the keys of a region in a study file, such
        as `centre_mm` and `radius_mm`, or `mask` and `labels`.
    intersection : list of mapping
        Shapes to which the region is then limited.
    difference : list of mapping
        Shapes that are then removed.
    largest_cluster : mapping, optional
        In place of all that, take a sphere round the largest cluster of a map within it. The keys
        are the map's `file` and wanted `sign`, and optionally its `space`, the `percent` of the
        wanted values that count, and `radius_mm`.
    trust : sequence of str
        The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
        "warp" or "region".

    Returns
    -------
    int
        The number of poses that were answered with a field.

    Raises
    ------
    InputError
        If the basis or the coil cannot be used, or the address cannot be listened on.

    See Also
    --------
    Evaluator : The same fields within Python.
    """
    options = ServerOptions.checked(
        host=host, port=port, device=device, didt_a_per_us=didt_a_per_us, voxel_mm=voxel_mm
    )
    evaluator = Evaluator(
        basis,
        coil=coil,
        target_mm=target_mm,
        roi_radius_mm=roi_radius_mm,
        space=space,
        warp=warp,
        registration=registration,
        mask=mask,
        labels=labels,
        sphere=sphere,
        snap=snap,
        on=on,
        union=union,
        intersection=intersection,
        difference=difference,
        largest_cluster=largest_cluster,
        trust=trust,
    )
    voxel = None if vectors else options.voxel_mm * MM
    wanted = (options.host, options.port)
    with FieldServer(wanted, evaluator, options.didt_a_per_us, voxel, options.device) as server:
        address, port = server.socket.getsockname()
        if not ip_address(address).is_loopback:
            text = f"anyone who reaches {address} can read the fields: there is no login."
            warnings.warn(text, ResultWarning, stacklevel=2)
        print(f"Listening on {address}:{port}. Ctrl-C stops.", file=sys.stderr, flush=True)
        with suppress(KeyboardInterrupt):
            server.serve_forever()
        return server.answered
