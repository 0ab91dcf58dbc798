"""The answers to the page: the scene, the field of a pose, an optimum, and a pose's file.

Each page keeps its own pose and intensity. Fields are given at 1 A/µs, and the page scales them.
"""

import tempfile
import threading
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.analysis.measures import finite_or_none, magnitudes_of
from hpcfield.anatomy.scalp import Scalp
from hpcfield.api.realtime import Evaluator, rigid_pose
from hpcfield.api.viewer.messages import FrameRequest, OptimumRequest, SaveRequest, Vector, packed
from hpcfield.api.viewer.placing import Placer, handle_angle
from hpcfield.api.viewer.shapes import Canvas, coil_arrays
from hpcfield.api.viewer.targets import Target
from hpcfield.arrays import A_PER_US, MM, Floats, in_mm
from hpcfield.coils.poses import Poses
from hpcfield.errors import InputError
from hpcfield.formats.poses import write_poses
from hpcfield.model.coil import Coil, windings_of
from hpcfield.model.goals import GoalInput
from hpcfield.options.regions import RegionTable
from hpcfield.options.search import SearchOptions
from hpcfield.report.drawing import FIELD_COLOURS
from hpcfield.store.store import Store

_LEVELS = 255  # of the magnitudes that are sent for the picture; the figures are exact
_USUAL_DIDT = 75.0  # A/µs: about half of a stimulator's output
_TOWARDS_LEFT_MOTOR_CORTEX = np.array([-0.6, 0.0, 0.8])
_USUAL_ANGLE_DEG = 45.0  # with the handle back and outwards


class LiveField:
    """A basis, a coil and some regions in memory. Several threads may call its methods.

    `picked_radius_mm` is that of a region that the user picks on the page, `poses` are offered in
    a list, and `image` is the T1 to which a saved pose refers.
    """

    def __init__(
        self,
        basis: Store,
        scalp: Scalp,
        coil: Coil,
        canvas: Canvas,
        targets: Sequence[Target],
        search: SearchOptions,
        *,
        picked_radius_mm: float,
        didt_a_per_us: float | None,
        poses: Poses | None,
        image: Path | None,
    ) -> None:
        self._basis = basis
        self._scalp = scalp
        self._coil = coil
        self._windings = windings_of(coil)
        self._canvas = canvas
        self._targets = list(targets)
        self._search = search
        self._picked_radius_mm = picked_radius_mm
        self._didt_a_per_us = didt_a_per_us
        self._poses = poses
        self._image = image
        self._placer = Placer(scalp, self._windings, search.search_space())
        self._evaluator = Evaluator(basis.path, coil=coil)
        self._evaluator_lock = threading.Lock()
        self._inside = np.flatnonzero(basis.read("inside"))
        self._picked = lru_cache(maxsize=8)(self._sphere_at)
        self.frame(FrameRequest.checked(**self._start()))  # so that no drag waits for a kernel

    def scene(self) -> bytes:
        """Return all that stays the same from pose to pose."""
        canvas = self._canvas
        most = self._coil.max_didt_a_per_us
        positions = {"scalp": self._scalp.vertices, "cortex": canvas.vertices}
        positions |= coil_arrays(self._windings)
        arrays = {name: (each / MM).astype("<f4") for name, each in positions.items()}
        values = {
            "basis": self._basis.path.name,
            "coil": self._coil.name,
            "max_didt_a_per_us": most,
            "didt_a_per_us": self._didt_a_per_us or (most / 2 if most else _USUAL_DIDT),
            "valid_region": self._basis.attributes["valid_region"],
            "start": self._start(),
            "poses": self._listed_poses(),
        }
        return packed(
            values,
            {
                **arrays,
                "scalp_faces": self._scalp.faces.astype("<u4"),
                "cortex_faces": canvas.faces.astype("<u4"),
                "folds": canvas.folds.astype("<f4"),
                "has_value": canvas.has_value.astype(np.uint8),
                "colours": FIELD_COLOURS(np.linspace(0, 1, 256), bytes=True),
            },
        )

    def frame(self, request: FrameRequest) -> bytes:
        """Return a pose, the figures of its field, and the field's magnitude at each vertex."""
        pose, site = self._pose_and_site(request)
        matrix_mm = in_mm(pose)
        targets = self._targets_with(request.picked_mm)
        with self._evaluator_lock:
            field = self._evaluator(matrix_mm)
            magnitudes = magnitudes_of(field)
            regions = [self._described(target, field) for target in targets]
            strongest = self._inside[magnitudes[self._inside].argmax()]
            peak_direction = field[strongest] / (magnitudes[strongest] or 1)
        shown = self._canvas.from_points @ magnitudes
        step = float(shown.max()) / _LEVELS or 1.0
        gap = self._scalp.distance.least(self._windings.positions, pose[None])[0]
        values = {
            "matrix_mm": matrix_mm.tolist(),
            "site_mm": (site / MM).tolist(),
            "angle_deg": np.degrees(handle_angle(pose)),
            "gap_mm": gap / MM,
            "is_valid": self._evaluator.is_valid(matrix_mm),
            "peak": finite_or_none(np.quantile(magnitudes[self._inside], 0.999)),
            "peak_mm": self._evaluator.points_mm[strongest].tolist(),
            "peak_direction": peak_direction.tolist(),
            "regions": regions,
            "level_step": step,
        }
        return packed(values, {"levels": np.rint(shown / step).astype(np.uint8)})

    def optimum(self, request: OptimumRequest) -> bytes:
        """Return the best pose for a region, and the warnings about it."""
        targets = self._targets_with(request.picked_mm)
        if request.region >= len(targets):
            raise InputError("there is no such region. Give --target, or pick one on the cortex.")
        found = targets[request.region].optimum(
            request.objective, self._basis, self._scalp, self._windings, self._search
        )
        return packed({"matrix_mm": found.best.matrix, "notes": found.warnings})

    def saved(self, request: SaveRequest) -> bytes:
        """Return a file that holds one pose, and warnings of what its format lacks."""
        pose = rigid_pose(request.matrix_mm)
        didt = np.array([request.didt_a_per_us * A_PER_US])
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "pose" + request.ending)
            notes = write_poses(path, [request.name], pose, didt, self._image)
            content = np.fromfile(path, np.uint8)
        notes = [note.removeprefix(f"{path}: ") for note in notes]
        return packed({"notes": notes}, {"content": content})

    def _pose_and_site(self, request: FrameRequest) -> tuple[Floats, Floats]:
        """The site is a point of the scalp, round which the page may turn the coil later."""
        if request.matrix_mm:
            pose = rigid_pose(request.matrix_mm)[0]
            return pose, self._placer.site_on_ray(pose[:3, 3], pose[:3, 2])
        if request.ray:
            origin = np.array(request.ray.origin_mm) * MM
            site = self._placer.site_on_ray(origin, np.array(request.ray.direction))
        else:
            site = self._scalp.project(np.array([request.site_mm]) * MM)[0]
        return self._placer.pose(site, np.radians(request.angle_deg)), site

    def _start(self) -> dict[str, Any]:
        """Return the first listed pose, or one over the first region or the left motor cortex."""
        if listed := self._listed_poses():
            return {"matrix_mm": listed[0]["matrix_mm"]}
        if self._targets:
            site = self._targets[0].goal.centre
        else:
            points = self._evaluator.points_mm[self._inside] * MM
            site = points[(points @ _TOWARDS_LEFT_MOTOR_CORTEX).argmax()]
        is_left = site[0] < self._scalp.vertices[:, 0].mean()
        angle_deg = -_USUAL_ANGLE_DEG if is_left else _USUAL_ANGLE_DEG
        return {"site_mm": (site / MM).tolist(), "angle_deg": angle_deg}

    def _listed_poses(self) -> list[dict[str, Any]]:
        if self._poses is None:
            return []
        return [
            {"name": name, "matrix_mm": matrix.tolist()}
            for name, matrix in zip(self._poses.names, in_mm(self._poses.matrices), strict=True)
            if np.isfinite(matrix).all()
        ]

    def _targets_with(self, picked_mm: Vector | None) -> list[Target]:
        return [*self._targets, self._picked(picked_mm)] if picked_mm else self._targets

    def _sphere_at(self, centre_mm: Vector) -> Target:
        table = RegionTable.checked(centre_mm=centre_mm, radius_mm=self._picked_radius_mm)
        return Target.in_basis("picked", GoalInput(target=table), self._basis, self._scalp, None)

    @staticmethod
    def _described(target: Target, field: Floats) -> dict[str, Any]:
        return target.measures(field) | {"centre_mm": (target.goal.centre / MM).tolist()}
