"""The report of the fields at the best poses, and of the heads that they were solved on."""

from contextlib import suppress

from hpcfield.analysis.head_checks import MeshingResult
from hpcfield.analysis.pose_figures import PoseFigures
from hpcfield.analysis.registration_checks import RegistrationResult
from hpcfield.errors import ComputeError, InputError
from hpcfield.jobs.mesh import MeshJob
from hpcfield.jobs.registration import REGISTRATION_STORE
from hpcfield.report.markup import render
from hpcfield.report.methods import sentences_for
from hpcfield.report.results import Case, Chapter, Results, Row, Section
from hpcfield.store.results import as_json, read_result
from hpcfield.store.store import Store
from hpcfield.targeting.optimum import SearchResult


def _columns(case: Case, _results: Results) -> Row:
    figures = case.result(PoseFigures)
    best = case.result(SearchResult).best
    row = as_json(figures.measures)
    for axis, position in zip("xyz", figures.target_mm, strict=True):
        row[f"target_{axis}_mm"] = position
    row |= {"angle_deg": best.angle_deg, "lift_mm": best.lift_mm}
    if site := figures.scalp:
        row |= {
            "midline_deg": (best.angle_deg - site.midline_at_deg + 180) % 360 - 180,
            "nasion_inion": site.nasion_inion,
            "left_right": site.left_right,
            "electrode": site.electrode,
            "electrode_mm": site.electrode_mm,
            "landmarks": site.landmarks,
        }
    if registration := figures.registration:
        row |= {"mni_registration": registration.method, "mni_overlap": registration.overlap}
    return row


def head_sections(results: Results) -> list[Section]:
    """Return the appendix on the meshes and their registration."""
    cases = {case.participant: case for case in results.complete_cases()}
    heads = [
        (name, case.head_figures, case.result(MeshingResult) if case.has(MeshJob) else None)
        for name, case in cases.items()
    ]
    deformed = {name: fit for name, case in cases.items() if (fit := _fit(case))}
    html = render("heads.html", heads=heads, deformed=deformed, numbers=results.numbers)
    return [Section("Meshes and registration", html, is_appendix=True)]


def _fit(case: Case) -> RegistrationResult | None:
    """Return the figures of a case's deformable registration, if their store is still there."""
    registration = case.head_job.registration
    if registration and registration.deformable:
        with suppress(InputError, ComputeError):
            store = Store(case.head_store.path.parent / REGISTRATION_STORE)
            return read_result(store, RegistrationResult)
    return None


def head_methods(results: Results) -> list[str]:
    """Say what is generated in the heads, and how MNI space and the landmarks were found."""
    cases = results.complete_cases()
    parts = (_generated_layers, _registration, _landmarks)
    return [sentence for describe in parts for sentence in sentences_for(cases, describe)]


def _generated_layers(case: Case) -> str | None:
    if case.head_job.head.is_average:
        return (
            "The CSF, skull and scalp round fsaverage's cortex were generated, and are not anatomy."
        )
    return None


def _registration(case: Case) -> str | None:
    job = case.head_job
    if job.registration is None:
        return None
    if job.registration.deformable:
        return (
            "Positions in MNI space were mapped by a deformable registration of the ICBM152 2009a "
            "tissue maps to the brain, with symmetric demons in SimpleITK."
        )
    if not job.registration.is_affine:
        return "Positions in MNI space were mapped by the head's own warp."
    return (
        "Positions in MNI space were mapped by an approximate affine fit of the ICBM152 2009a "
        "tissue maps to the brain."
    )


def _landmarks(case: Case) -> str | None:
    if case.head_figures.landmarks == "estimated":
        return "The landmarks were estimated from that mapping."
    return None


CHAPTER = Chapter(_columns)
