"""All that the summary and the report say about one pose on one subject."""

from dataclasses import dataclass

import numpy as np

from hpcfield.analysis import pictures
from hpcfield.analysis.pose_figures import (
    PoseFigures,
    WeightedRegion,
    locate_on_scalp,
    measure_pose,
)
from hpcfield.anatomy.head import Head
from hpcfield.anatomy.spheres import to_template
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.standard_brain import WARP_VOXEL_MM, fsaverage, mni_template
from hpcfield.model.frames import CentralSurface, Registration
from hpcfield.model.solving import Solving
from hpcfield.targeting.objective import Goal
from hpcfield.targeting.target_site import cancelling_mean


@dataclass(frozen=True, eq=False)
class PoseReport:
    """A pose's figures, and its pictures as `analysis.pictures` makes them."""

    figures: PoseFigures
    view: Floats
    slices: Floats | None  # None for a head of surfaces
    on_fsaverage: Floats | None  # ‖E‖, if the subject has registered spheres
    target_value: float  # V/m, for which the dose is given


def report_pose(
    solving: Solving,
    placed: PlacedCoil,
    goal: Goal,
    central: CentralSurface | None,
    *,
    on_scalp: bool,
    registration: Registration | None,
) -> PoseReport:
    """Solve a pose and describe it; if asked, also in scalp coordinates and in MNI space."""
    anatomy = solving.anatomy
    head = anatomy.head
    in_target = goal.weights > 0
    points = goal.points[in_target]
    normals = goal.directions[in_target] if goal.kind == "normal" else anatomy.normals_at(points)
    region = WeightedRegion(points, goal.weights[in_target], normals)
    cortex = anatomy.cortex_samples(central)
    measures, field, on_surface = measure_pose(
        solving.solver(), placed, anatomy.scalp, region, cortex
    )

    site = None
    if on_scalp:
        given = anatomy.landmarks.given() is not None
        system = anatomy.scalp_system()
        site = locate_on_scalp(system, placed.matrix, region.centre, landmarks_given=given)
    slices = None
    quality = None
    if isinstance(head, Head) and registration:
        template = mni_template(WARP_VOXEL_MM) if registration.deformable else mni_template()
        slices = pictures.registered_slices(head, points, anatomy.mni(registration), template)
        quality = anatomy.registration_quality(registration)
    elif isinstance(head, Head):
        slices = pictures.tissue_slices(head, points)
    warnings = quality.warnings if quality else ()
    if goal.kind == "magnitude":
        warnings += cancelling_mean(field, region.weights)
    figures = PoseFigures(
        measures=measures,
        target_mm=(region.centre / MM).tolist(),
        warnings=warnings,
        scalp=site,
        mesh=anatomy.mesh_quality() if isinstance(head, Head) else None,
        registration=quality,
    )
    on_fsaverage = None
    if central and central.has_spheres:
        on_fsaverage = to_template(anatomy.cortex(central), on_surface, fsaverage("sphere"))
    view = pictures.view_through_coil(placed, cortex.surface, on_surface)
    outline = pictures.target_through_coil(placed.matrix, points)
    return PoseReport(
        figures, np.vstack([view, outline[None]]), slices, on_fsaverage, goal.target_value(field)
    )
