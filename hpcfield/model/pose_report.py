"""All that the summary and the report say about one pose on one subject."""

from dataclasses import dataclass

from hpcfield.analysis import pictures
from hpcfield.analysis.pose_figures import (
    PoseFigures,
    WeightedRegion,
    locate_on_scalp,
    measure_pose,
)
from hpcfield.anatomy.head import Head
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.standard_brain import mni_template
from hpcfield.model.frames import CentralSurface
from hpcfield.model.solving import Solving
from hpcfield.targeting.objective import Goal


@dataclass(frozen=True, eq=False)
class PoseReport:
    """A pose's figures, and its pictures as `analysis.pictures` makes them."""

    figures: PoseFigures
    view: Floats
    slices: Floats | None  # None for a head of surfaces
    on_fsaverage: Floats | None  # ‖E‖, if the subject has registered spheres


def report_pose(
    solving: Solving,
    placed: PlacedCoil,
    goal: Goal,
    central: CentralSurface | None,
    *,
    on_scalp: bool,
    in_mni: bool,
) -> PoseReport:
    """Solve a pose and describe it; if asked, also in scalp coordinates and in MNI space."""
    anatomy = solving.anatomy
    head = anatomy.head
    in_target = goal.weights > 0
    points = goal.points[in_target]
    region = WeightedRegion(points, goal.weights[in_target], anatomy.normals_at(points))
    cortex = anatomy.cortex(central)
    measures, on_surface = measure_pose(solving.solver(), placed, anatomy.scalp, region, cortex)

    site = None
    if on_scalp:
        given = anatomy.landmarks.given() is not None
        system = anatomy.scalp_system()
        site = locate_on_scalp(system, placed.matrix, region.centre, landmarks_given=given)
    slices = None
    registration = None
    if isinstance(head, Head) and in_mni:
        slices = pictures.registered_slices(head, region.centre, anatomy.mni(), mni_template())
        registration = anatomy.registration_quality()
    elif isinstance(head, Head):
        slices = pictures.tissue_slices(head, region.centre)
    figures = PoseFigures(
        measures=measures,
        target_mm=(region.centre / MM).tolist(),
        warnings=registration.warnings if registration else (),
        scalp=site,
        mesh=anatomy.mesh_quality() if isinstance(head, Head) else None,
        registration=registration,
    )
    return PoseReport(
        figures,
        pictures.view_through_coil(placed, cortex.surface, on_surface),
        slices,
        central.on_fsaverage(on_surface) if central and central.spheres else None,
    )
