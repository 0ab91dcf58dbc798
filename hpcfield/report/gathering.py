"""Reading a study's output folder: which stores are complete, and why others are not."""

from collections.abc import Sequence
from pathlib import Path

from hpcfield.engine.job import Job, job_type_of
from hpcfield.errors import ComputeError, InputError
from hpcfield.jobs.mesh import MeshJob
from hpcfield.report.results import MESH_STORE, Case, Finished, Manifest, Results, StageOutput
from hpcfield.store import failures
from hpcfield.store.store import Store


def gather(folder: Path, known_stages: Sequence[StageOutput]) -> Results:
    """Read the results of the study that last ran in a folder."""
    manifest = Manifest.read(folder)
    stages = [stage for stage in known_stages if stage.kind in manifest.stages]
    finished = []
    problems = {}
    for stage in stages:
        if stage.scope != "group":
            continue
        if cause := failures.failure_cause(stage.path(folder)):
            problems[stage.kind] = cause
        elif found := _finished(stage.path(folder), stage.job_types):
            finished.append(found)
    cases = [
        case
        for participant in manifest.participants
        for case in _cases_of(participant, folder, manifest, known_stages)
    ]
    return Results(manifest, stages, cases, problems, finished=finished)


def _cases_of(
    participant: str, folder: Path, manifest: Manifest, known_stages: Sequence[StageOutput]
) -> list[Case]:
    stages = [stage for stage in known_stages if stage.kind in manifest.stages]
    mesh = folder / participant / MESH_STORE
    stores = manifest.stores_of(participant, folder, stages)
    causes = filter(None, map(failures.failure_cause, stores))
    cause = next(causes, None)
    # These are shown if they are there. An old manifest does not list a basis that was used.
    own = [(mesh, (MeshJob,))] + [
        (stage.path(folder, participant), stage.job_types)
        for stage in known_stages
        if stage.scope == "participant" and (stage in stages or stage.kind == "basis")
    ]
    shared = [found for path, job_types in own if (found := _finished(path, job_types))]
    cases = []
    for target in manifest.targets or [""]:
        needed = [
            _finished(stage.path(folder, participant, target), stage.job_types)
            for stage in stages
            if stage.scope == ("target" if target else "participant")
        ]
        if cause or not all(needed):
            # A mesh or a factor that failed is to blame only if a result is missing.
            blamed = cause or failures.any_cause(folder / participant)
            cases.append(Case(participant, target, f"failed: {blamed}" if blamed else "unfinished"))
        else:
            cases.append(Case(participant, target, None, finished=[*filter(None, needed), *shared]))
    return cases


def _finished(path: Path, job_types: Sequence[type[Job]]) -> Finished | None:
    try:
        store = Store(path)
        job_type = job_type_of(store, job_types)
        return Finished(store, job_type, job_type.result(store)) if store.complete else None
    except (InputError, ComputeError):
        return None  # `status` explains a store that is absent or damaged
