"""The table of stages. A new stage is a row here, and one module with its job.

A stage comes after those whose stores it reads.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcfield.engine.job import Job
from hpcfield.jobs.atlas import ATLAS_STORE, AtlasJob
from hpcfield.jobs.basis_methods import BASIS_JOBS
from hpcfield.jobs.conductivity import ConductivityJob
from hpcfield.jobs.factor import FactorJob
from hpcfield.jobs.field import FIELD_STORE, FieldJob
from hpcfield.jobs.group import GroupJob
from hpcfield.jobs.group_atlas import GroupAtlasJob
from hpcfield.jobs.leadfield import LeadFieldJob
from hpcfield.jobs.maps import MapsJob
from hpcfield.jobs.mesh import MeshJob
from hpcfield.jobs.motor_map import MotorMapJob
from hpcfield.jobs.optimize import SEARCH_STORE, OptimizeJob
from hpcfield.jobs.placement import PlacementJob
from hpcfield.jobs.registration import RegistrationJob
from hpcfield.jobs.simulate import SimulateJob
from hpcfield.jobs.stimulation import STIMULATIONS_STORE, StimulationJob
from hpcfield.jobs.sweep import SweepJob
from hpcfield.jobs.tes import TesJob
from hpcfield.options.settings import Settings
from hpcfield.report import (
    atlas,
    fields,
    group,
    maps,
    motor_map,
    stimulations,
    targets,
    uncertainty,
)
from hpcfield.report.results import StageOutput
from hpcfield.study import builders, stimulation_builders, tables
from hpcfield.study.stimulation_tables import MapsTable


@dataclass(frozen=True, kw_only=True)
class Stage(StageOutput):
    """One stage of a study: the key that asks for it, its store, its job and its report.

    Attributes
    ----------
    key
        The table of the study file that asks for the stage. A dot leads into another table.
    table
        That table's class, unless the shared tables or another stage's table declare it.
    make_job
        Takes the scope that `store` implies, the table and the store's path.
    implied
        Tells whether the study needs the stage even without its table.
    applies
        Tells whether the study has what the stage works on.
    """

    key: str
    table: type[Settings] | None = None
    make_job: Callable[[Any, Any, Path], Job]
    implied: Callable[[tables.StudyTables], bool] = lambda _: False
    applies: Callable[[tables.StudyTables], bool] = lambda _: True

    def table_in(self, study: tables.StudyTables) -> Any:
        """Return the stage's table in a study, or None."""
        found: Any = study
        for name in self.key.split("."):
            found = getattr(found, name, None)
        return found

    def is_in(self, study: tables.StudyTables) -> bool:
        """Tell whether a study has this stage."""
        if (self.scope == "target" and not study.targets) or not self.applies(study):
            return False
        return bool(self.table_in(study)) or self.implied(study)


STAGES = (
    Stage(
        key="basis",
        table=tables.BasisTable,
        implied=tables.StudyTables.has_basis,
        store="{participant}/" + builders.BASIS_STORE,
        job_types=BASIS_JOBS,
        make_job=builders.basis,
    ),
    Stage(
        key="sweep",
        table=tables.SweepTable,
        store="{participant}/sweep.zarr",
        job_types=(SweepJob,),
        make_job=builders.sweep,
    ),
    Stage(
        key="targets",
        store="{participant}/" + SEARCH_STORE,
        job_types=(OptimizeJob,),
        make_job=builders.optimize,
        chapter=targets.CHAPTER,
    ),
    Stage(
        key="targets",
        store="{participant}/" + FIELD_STORE,
        job_types=(FieldJob,),
        make_job=builders.field,
        chapter=fields.CHAPTER,
    ),
    Stage(
        key="uncertainty",
        table=tables.UncertaintyTable,
        store="{participant}/{target}_placement.zarr",
        job_types=(PlacementJob,),
        make_job=builders.placement,
        chapter=uncertainty.PLACEMENT,
    ),
    Stage(
        key="uncertainty.conductivity",
        store="{participant}/{target}_conductivity.zarr",
        job_types=(ConductivityJob,),
        make_job=builders.conductivity,
        chapter=uncertainty.CONDUCTIVITY,
    ),
    Stage(
        key="stimulations",
        store="{participant}/" + STIMULATIONS_STORE,
        job_types=(StimulationJob,),
        make_job=stimulation_builders.stimulations,
        chapter=stimulations.CHAPTER,
    ),
    Stage(
        key="atlas",
        table=tables.AtlasTable,
        store="{participant}/" + ATLAS_STORE,
        job_types=(AtlasJob,),
        make_job=builders.atlas,
        chapter=atlas.CHAPTER,
    ),
    Stage(
        key="motor_map",
        table=tables.MotorMapTable,
        store="{participant}/motor_map.zarr",
        job_types=(MotorMapJob,),
        make_job=builders.motor_map,
        chapter=motor_map.CHAPTER,
    ),
    Stage(
        key="tes",
        table=tables.TesTable,
        store="{participant}/tes.zarr",
        job_types=(TesJob,),
        make_job=builders.tes,
    ),
    Stage(
        key="group",
        table=tables.GroupTable,
        applies=lambda study: bool(study.targets),
        store="group.zarr",
        job_types=(GroupJob,),
        make_job=builders.group,
        chapter=group.CHAPTER,
    ),
    Stage(
        key="group",
        applies=lambda study: bool(study.table(tables.AtlasTable)),
        store="group_atlas.zarr",
        job_types=(GroupAtlasJob,),
        make_job=builders.group_atlas,
        chapter=atlas.GROUP_CHAPTER,
    ),
    Stage(
        key="maps",
        table=MapsTable,
        store="maps.zarr",
        job_types=(MapsJob,),
        make_job=stimulation_builders.maps,
        chapter=maps.CHAPTER,
    ),
)

# Besides the stages' jobs: those that only commands run, and those that other jobs need first.
JOB_TYPES: tuple[type[Job], ...] = (
    *(job_type for stage in STAGES for job_type in stage.job_types),
    SimulateJob,
    LeadFieldJob,
    MeshJob,
    RegistrationJob,
    FactorJob,
)
