"""The jobs of the stimulations and of their maps, made from the study's tables."""

from functools import lru_cache
from pathlib import Path

from hpcfield.arrays import A_PER_US
from hpcfield.engine.job import Job
from hpcfield.errors import errors_at
from hpcfield.formats.poses import is_in_mni
from hpcfield.jobs.dosed_files import statement_checksum
from hpcfield.jobs.maps import MapsJob
from hpcfield.jobs.members import MapMembers
from hpcfield.jobs.stimulation import Optima, StimulationJob
from hpcfield.model.coil import CoilInput
from hpcfield.model.dosing import check_limits
from hpcfield.model.frames import CentralSurface
from hpcfield.model.probes import ALL_GREY_MATTER, MapFrames, Regions
from hpcfield.model.selection import RegionInput
from hpcfield.model.solvers import SolverChoice
from hpcfield.model.stimulations import Stimulation, Stimulations
from hpcfield.options.stimulations import MapOptions, NamedDose, Site, Statement, Traits
from hpcfield.study.builders import basis_of, landmarks_of, search_of
from hpcfield.study.scopes import GroupScope, SubjectScope
from hpcfield.study.stimulation_tables import MapsTable, StimulationTable


def stimulations(subject: SubjectScope, _tables: object, out: Path) -> Job:
    """Make the job of all a participant's stimulations."""
    tables = subject.tables
    described = [_stimulation(subject, table) for table in tables.stimulations]
    searches = {
        row: search_of(subject, table.best)
        for row, table in enumerate(tables.stimulations)
        if table.best
    }
    has_mni_poses = any(
        each.space == "mni" or any(map(is_in_mni, each.files)) for each in described
    )
    cortex = CentralSurface.own(subject.head, with_spheres=True)
    return StimulationJob.checked(
        out=out,
        head=subject.head,
        stimulations=Stimulations(each=tuple(described)),
        regions=_regions(subject),
        statement=_statement(subject),
        basis=basis_of(subject) if tables.measures_in_basis() else None,
        optima=Optima(stores=searches) if searches else None,
        cap=subject.cap,
        landmarks=landmarks_of(subject),
        placing=subject.registration if has_mni_poses else None,
        cortex=cortex,
        maps=_map_frames(subject, cortex),
        errors=tables.placement_errors(),
        **tables.measures_solver().values_of(SolverChoice),
        **dict(tables.measures_accuracy()),
    )


def maps(scope: GroupScope, table: MapsTable, out: Path) -> Job:
    """Make the job of the maps."""
    members = MapMembers(
        folder=scope.out,
        doses={each.name: statement_checksum(_statement(each)) for each in scope.subjects},
        stimulations=tuple(each.name for each in scope.tables.stimulations),
    )
    if not scope.trusts_warps:
        members = members.without_collapsed()
    own_tables = (
        each.tables.table(MapsTable) for each in scope.subjects if each.name in members.doses
    )
    traits = [Traits(**own.values_of(Traits)) for own in own_tables if own]
    return MapsJob.checked(out=out, members=members, traits=traits, **table.values_of(MapOptions))


def _stimulation(subject: SubjectScope, table: StimulationTable) -> Stimulation:
    tables = subject.tables
    names = [each.name for each in tables.stimulations]
    coil = _coil(subject, table)
    place = f"stimulation '{table.name}'"
    site = table.values_of(Site)
    for key in ("distance_mm", "hair_mm"):
        if site[key] is None:
            site[key] = getattr(tables.search, key)
    return Stimulation(
        **site,
        coil=coil,
        files=subject.matching_files(table.poses, place),
        over=tables.region_names.index(table.over) if table.over else None,
        is_best=bool(table.best),
        has_searched_coil=bool(table.best) and coil == subject.coil,
        hot_spot=names.index(table.hot_spot) if table.hot_spot else None,
        planned=names.index(table.planned) if table.planned else None,
    )


def _coil(subject: SubjectScope, table: StimulationTable) -> CoilInput:
    if table.coil is None:
        assert subject.coil, "the study's tables have checked that"
        return subject.coil
    with errors_at(f"{subject.study}, stimulation '{table.name}'"):
        return CoilInput.of(subject.filled(table.coil), subject.base)


def _regions(subject: SubjectScope) -> Regions:
    found = []
    for table in subject.tables.measured_regions:
        with errors_at(f"{subject.study}, region '{table.name}'"):
            found.append(RegionInput.of(subject.region(table), lambda: subject.registration))
    return Regions(each=tuple(found))


def _statement(subject: SubjectScope) -> Statement:
    """Collect the names and doses, which change how results are stated but need no solve."""
    tables = subject.tables
    doses = []
    with errors_at(subject.study):
        for table in tables.stimulations:
            coil = _coil(subject, table)
            limit = table.max_didt_a_per_us
            if limit is None and tables.coil and coil == subject.coil:
                limit = tables.coil.max_didt_a_per_us
            limit = limit or _stated_limit(coil, coil.fingerprint())
            dose = NamedDose(**table.values_of(NamedDose))
            doses.append(dose.model_copy(update={"max_didt_a_per_us": limit}))
        check_limits(doses)
    return Statement(
        doses=tuple(doses),
        regions=tuple(tables.region_names) or (ALL_GREY_MATTER,),
        threshold_v_per_m=tables.measures.threshold_v_per_m,
    )


@lru_cache(maxsize=64)
def _stated_limit(coil: CoilInput, _checksum: str) -> float | None:
    """Read and check a coil, and return its dI/dt at full output in A/µs, if it is stated."""
    limit = coil.load().max_didt
    return limit / A_PER_US if limit else None


def _map_frames(subject: SubjectScope, cortex: CentralSurface | None) -> MapFrames | None:
    """Describe the maps. An affine fit is too coarse for them, so they imply a deformable one."""
    table = subject.tables.table(MapsTable)
    if table is None:
        return None
    spaces = tuple(sorted(set(table.spaces)))
    needs_registration = "mni" in spaces or not (cortex and cortex.has_spheres)
    registration = subject.registration.made_deformable() if needs_registration else None
    return MapFrames(spaces=spaces, registration=registration)
