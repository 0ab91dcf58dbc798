"""Each stage's job, made from the study's tables and a participant's inputs."""

from pathlib import Path
from typing import Any

from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import Job
from hpcfield.errors import InputError, errors_at
from hpcfield.jobs.atlas import AtlasJob
from hpcfield.jobs.basis_methods import basis_job
from hpcfield.jobs.conductivity import ConductivityJob
from hpcfield.jobs.field import FieldJob
from hpcfield.jobs.group import GroupJob
from hpcfield.jobs.group_atlas import GroupAtlasJob
from hpcfield.jobs.members import AtlasMembers, Members
from hpcfield.jobs.motor_map import MotorMapJob
from hpcfield.jobs.optimize import SEARCH_STORE, OptimizeJob
from hpcfield.jobs.placement import PlacementJob
from hpcfield.jobs.sweep import SweepJob
from hpcfield.jobs.tes import TesJob
from hpcfield.model.atlases import AtlasInput
from hpcfield.model.frames import CentralSurface, Landmarks, Registration
from hpcfield.model.goals import GoalInput
from hpcfield.model.montages import MontageInput
from hpcfield.model.poses import warp_for
from hpcfield.model.responses import Session
from hpcfield.model.selection import Selection
from hpcfield.model.solvers import SolverChoice, options_for_surfaces
from hpcfield.options.atlas import AtlasSteps
from hpcfield.options.bases import PointRegion
from hpcfield.options.group import GroupOptions, GroupRuleOptions
from hpcfield.options.motor_map import MotorMapOptions
from hpcfield.options.regions import Aim, MapFile, RegionTable
from hpcfield.options.search import PoseOptions, SearchOptions
from hpcfield.options.uncertainty import ConductivityOptions, PlacementOptions
from hpcfield.study.scopes import GroupScope, SubjectScope, TargetScope
from hpcfield.study.tables import (
    AtlasTable,
    BasisTable,
    GroupTable,
    MotorMapTable,
    SweepTable,
    TesTable,
    UncertaintyTable,
)

BASIS_STORE = "basis.zarr"


def basis(subject: SubjectScope, table: BasisTable | None, out: Path) -> Job:
    """Make the job of a basis. Another stage may need one without the table."""
    table = table or BasisTable()
    values = dict(table) | {"points": subject.points(table.points, "basis.points")}
    return basis_job(out=out, head=subject.head, **values)


def sweep(subject: SubjectScope, table: SweepTable, out: Path) -> Job:
    """Make the job of a sweep."""
    poses = subject.file(table.poses, "sweep.poses")
    points = subject.file(table.points, "sweep.points")
    with errors_at(f"{subject.study}, sweep"):
        region = subject.region(PointRegion(**table.values_of(PointRegion)))
        selection = Selection.of(region, points, lambda: subject.registration)
    return SweepJob.checked(
        out=out,
        basis=basis_of(subject),
        coil=subject.coil,
        poses=poses,
        warp=warp_for(poses, subject.warp),
        cap=subject.file(table.cap, "sweep.cap") or subject.cap,
        **selection.values_of(Selection),
    )


def tes(subject: SubjectScope, table: TesTable, out: Path) -> Job:
    """Make the job of the currents through electrodes."""
    like = subject.file(table.like, "tes.like")
    points = subject.points(table.points, "tes.points")
    with errors_at(f"{subject.study}, tes"):
        return TesJob.checked(
            out=out,
            head=subject.head,
            cap=subject.cap,
            montage=MontageInput.of(table, subject.base, subject.name),
            voxel_mm=table.voxel_mm,
            like=like,
            points=points,
            solver_options=table.solver_options,
        )


def optimize(scope: TargetScope, _targets: object, out: Path) -> Job:
    """Make the job of the search for one target."""
    subject = scope.subject
    in_basis = subject.tables.searches_in_basis()
    search = subject.tables.search
    companions = [
        SEARCH_STORE.format(target=each.name)
        for each in subject.tables.targets
        if each.name != scope.target.name and each.on == scope.target.on
    ]
    return OptimizeJob.checked(
        out=out,
        head=None if in_basis else subject.head,
        basis=basis_of(subject) if in_basis else None,
        coil=subject.coil,
        goal=_goal(scope),
        checks_mean=False,
        companions=() if in_basis else tuple(companions),
        **search.values_of(SolverChoice),
        **search.values_of(SearchOptions),
    )


def field(scope: TargetScope, _targets: object, out: Path) -> Job:
    """Make the job of the field at a target's best pose."""
    subject = scope.subject
    landmarks = landmarks_of(subject)
    are_estimated = landmarks is not None and landmarks.given() is None
    registration = _goal(scope).registration
    if registration is None and are_estimated:
        registration = _landmark_registration(subject)
    return FieldJob.checked(
        out=out,
        landmarks=landmarks,
        registration=registration,
        cortex=CentralSurface.own(subject.head, with_spheres=True),
        **_search_inputs(scope),
        **_head_and_solver(scope),
    )


def placement(scope: TargetScope, table: UncertaintyTable, out: Path) -> Job:
    """Make the job of the errors of placement for one target."""
    options = table.values_of(PlacementOptions)
    return PlacementJob.checked(out=out, **options, **_search_inputs(scope))


def conductivity(scope: TargetScope, table: ConductivityOptions, out: Path) -> Job:
    """Make the job of the uncertain conductivities for one target."""
    inputs = _search_inputs(scope) | _head_and_solver(scope)
    return ConductivityJob.checked(out=out, **dict(table), **inputs)


def group(scope: GroupScope, table: GroupTable, out: Path) -> Job:
    """Make the job of the common placement."""
    errors = scope.tables.placement_errors() if table.uncertainty else None
    members = Members(
        folder=scope.out,
        participants=scope.participants,
        targets=tuple(target.name for target in scope.tables.targets),
        coils=scope.coils,
        search_radius_mm=scope.tables.search.search_radius_mm,
    )
    if not scope.trusts_warps:
        members = members.without_collapsed()
    options = table.values_of(GroupOptions)
    return GroupJob.checked(out=out, members=members, errors=errors, **options)


def atlas(subject: SubjectScope, table: AtlasTable, out: Path) -> Job:
    """Make the job of the best poses for all parcels."""
    tables = subject.tables
    with errors_at(f"{subject.study}, atlas"):
        file = MapFile(file=table.parcels, space=table.space, sphere=table.sphere)
        return AtlasJob.checked(
            out=out,
            head=subject.head,
            basis=basis_of(subject),
            coil=subject.coil,
            atlas=AtlasInput.of(file.with_files(subject.own_file), lambda: subject.registration),
            landmarks=Landmarks(registration=_landmark_registration(subject), cap=subject.cap),
            **table.values_of(AtlasSteps),
            **tables.search.values_of(PoseOptions),
            **dict(tables.basis_solver()),
        )


def group_atlas(scope: GroupScope, table: GroupTable, out: Path) -> Job:
    """Make the job of the common placement for all parcels."""
    steps = scope.tables.table(AtlasTable) or AtlasSteps()
    members = AtlasMembers(
        folder=scope.out,
        participants=scope.participants,
        coils=scope.coils,
    )
    if not scope.trusts_warps:
        members = members.without_collapsed()
    options = table.values_of(GroupRuleOptions) | steps.values_of(AtlasSteps)
    return GroupAtlasJob.checked(out=out, members=members, **options)


def motor_map(subject: SubjectScope, table: MotorMapTable, out: Path) -> Job:
    """Make the job of a motor map."""
    tables = subject.tables
    in_basis = tables.searches_in_basis()
    meps = subject.file(table.meps, "motor_map.meps")
    poses = subject.matching_files(table.poses, "motor_map.poses")
    options = table.values_of(MotorMapOptions)
    if tables.coil and not table.max_didt_a_per_us:
        options["max_didt_a_per_us"] = tables.coil.max_didt_a_per_us
    return MotorMapJob.checked(
        out=out,
        head=subject.head,
        basis=basis_of(subject) if in_basis else None,
        coil=subject.coil,
        session=Session(poses=poses, meps=meps.path if meps else None),
        cap=subject.cap,
        **options,
        **tables.search.values_of(PoseOptions),
        **tables.search_solver().values_of(SolverChoice),
    )


def basis_of(subject: SubjectScope) -> StoreInput:
    """Describe a participant's basis."""
    return StoreInput(path=subject.folder / BASIS_STORE)


def search_of(subject: SubjectScope, target: str) -> StoreInput:
    """Describe a participant's search for a target."""
    return StoreInput(path=subject.folder / SEARCH_STORE.format(target=target))


def _goal(scope: TargetScope) -> GoalInput:
    subject = scope.subject
    target = scope.target
    region = subject.region(RegionTable(**target.values_of(RegionTable)))
    aim = Aim(**target.values_of(Aim)).with_aim_files(subject.own_file)
    return GoalInput.of(region, aim, lambda: subject.registration)


def _landmark_registration(subject: SubjectScope) -> Registration:
    """Describe the registration that estimates landmarks, which is never deformed."""
    return Registration(head=subject.head, warp=subject.warp)


def landmarks_of(subject: SubjectScope) -> Landmarks | None:
    """Describe the landmarks. A head of surfaces has none without a cap or a warp."""
    landmarks = Landmarks(registration=_landmark_registration(subject), cap=subject.cap)
    if not subject.head.is_surfaces or subject.warp or landmarks.given() is not None:
        return landmarks
    if subject.tables.table(GroupTable):
        raise InputError(
            "the group stage needs the landmarks of a head of surfaces. Give a cap with Nz, Iz, "
            "LPA and RPA in a column `cap`."
        )
    return None


def _search_inputs(scope: TargetScope) -> dict[str, Any]:
    """Return the inputs of a job that builds on the search for a target."""
    optimum = search_of(scope.subject, scope.target.name)
    return {"optimum": optimum, "coil": scope.subject.coil}


def _head_and_solver(scope: TargetScope) -> dict[str, Any]:
    """Return the head, and the solver from which the search had its fields."""
    tables = scope.subject.tables
    choice = tables.search_solver()
    options = choice.solver_options
    if scope.target.on == "surface" and not tables.searches_in_basis():
        options = options_for_surfaces(choice.solver, options)
    return {"head": scope.subject.head, "solver": choice.solver, "solver_options": options}
