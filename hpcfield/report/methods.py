"""A paragraph for a paper, from the settings with which the stores were made."""

from collections.abc import Callable, Iterable
from pathlib import Path

from hpcfield.anatomy.tissues import tissue_name
from hpcfield.jobs.atlas import AtlasJob
from hpcfield.jobs.motor_map import MotorMapJob
from hpcfield.jobs.optimize import OptimizeJob
from hpcfield.report.results import Case, Results


def methods(results: Results, of_frames: list[str]) -> str:
    """Describe the heads and their solver, their frames, and then what each stage did."""
    cases = results.complete_cases()
    if not cases:
        return ""
    sentences = [_solving(cases)]
    for describe in (_meshing, _conductivities, _tensors):
        sentences += sentences_for(cases, describe)
    sentences += of_frames
    for stage in results.stages:
        sentences += stage.chapter.methods(results)
    return " ".join(sentences)


def sentences_for(cases: list[Case], describe: Callable[[Case], str | None]) -> list[str]:
    """Describe each case. Where the descriptions differ, say for how many heads each holds."""
    heads: dict[str, set[str]] = {}
    for case in cases:
        if sentence := describe(case):
            heads.setdefault(sentence, set()).add(case.participant)
    total = len({case.participant for case in cases})
    return [
        sentence
        if len(names) == total
        else f"For {len(names)} of {total} heads, {sentence[0].lower()}{sentence[1:]}"
        for sentence, names in heads.items()
    ]


def listed(words: Iterable[str], conjunction: str = "and") -> str:
    """Join different words as in "a, b and c"."""
    *first, last = dict.fromkeys(words)
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def _solving(cases: list[Case]) -> str:
    count = len({case.participant for case in cases})
    models = "head model" if count == 1 else "head models"
    versions = listed(case.head_store.attributes["versions"]["hpcfield"] for case in cases)
    solvers = listed(case.head_job.solver_method.description for case in cases)
    coils = {
        Path(each.store.attributes["job"]["coil"]["source"]).name
        for case in cases
        for each in case.finished
        if issubclass(each.job_type, OptimizeJob | AtlasJob | MotorMapJob)
    }
    coil = ""
    if coils:
        coil = (
            f" and the coil {min(coils)}" if len(coils) == 1 else " and each participant's own coil"
        )
    return (
        f"Electric fields were computed for {count} {models} with hpcfield {versions}, using "
        f"{solvers}{coil}."
    )


def _meshing(case: Case) -> str | None:
    labels = case.head_job.head.labels
    if labels is None:
        return None
    return (
        f"Label volumes were meshed with tetrahedra on a lattice of {labels.size_mm:g} mm at the "
        "cortex, cut along smoothed interfaces."
    )


def _conductivities(case: Case) -> str:
    mesh = case.head_figures.mesh
    if mesh is None:
        return "Conductivities were those given with the head's surfaces."
    used = [
        f"{value:g} S/m for {_tissue_words(tag)}"
        for tag, value in case.head_job.head.conductivities.items()
        if tissue_name(tag) in mesh.volumes_cm3
    ]
    exceptions = f", except {listed(used)}" if used else ""
    return f"Conductivities were SimNIBS's defaults{exceptions}."


def _tensors(case: Case) -> str | None:
    mapping = case.head_job.head.anisotropy
    return f"Diffusion tensors entered by the '{mapping}' mapping." if mapping else None


def _tissue_words(tag: int) -> str:
    name = tissue_name(tag)
    return f"tag {tag}" if name.isdecimal() else name.replace("_", " ").replace("csf", "CSF")
