"""A paragraph for a paper, from what the stores say was done."""

from pathlib import Path

from hpcfield.report.results import Case, Results

_SOLVERS = {
    "fem": "first-order finite elements",
    "petsc": "first-order finite elements, solved by PETSc",
    "fem2": "second-order finite elements",
    "bem": "the charge-based boundary element fast multipole method (Makaroff et al. 2023)",
    "lu": "the charge-based boundary element method, factored directly (Makaroff et al. 2023)",
}
_OBJECTIVES = {
    "magnitude": "the magnitude of its mean field",
    "direction": "its mean field along a given direction",
    "normal": "its mean field across the cortex",
    "mean-magnitude": "the mean magnitude of its field",
}


def methods(results: Results) -> str:
    cases = [case for case in results.cases if not case.problem]
    if not cases:
        return ""
    solved, search = cases[0].results["field"].store.attributes, cases[0].results["optimize"].store
    head, options = solved["job"]["head"], search.attributes["parameters"]
    count = len({case.participant for case in cases})
    text = [
        f"Electric fields were computed for {count} head model{'s' * (count > 1)} with hpcfield "
        f"{solved['versions']['hpcfield']}, using {_SOLVERS[solved['parameters']['solver']]} and "
        f"the coil {Path(search.attributes['job']['coil']['source']).name}."
    ]
    if head["labels"]:
        text.append(
            "Label volumes were meshed with tetrahedra on a lattice of "
            f"{head['labels']['size_mm']:g} mm at the cortex, cut along smoothed interfaces."
        )
    given = ", ".join(f"{s:g} S/m for tag {tag}" for tag, s in head["conductivities"].items())
    text.append(f"Conductivities were SimNIBS's defaults{', except ' * bool(given)}{given}.")
    if head["anisotropy"]:
        text.append(f"Diffusion tensors entered by the '{head['anisotropy']}' mapping.")
    text += _frames(cases)
    kinds = {case.found("optimize")["objective"] for case in cases}
    text.append(
        f"For each target, {' or '.join(_OBJECTIVES[kind] for kind in sorted(kinds))} was "
        "maximised by reciprocity and auxiliary dipoles (Gomez et al. 2021), over coil "
        f"positions within {options['search_radius_mm']:g} mm in steps of "
        f"{options['step_mm']:g} mm and handle angles in steps of {options['step_deg']:g}°, "
        f"{options['distance_mm']:g} mm above the hair."
    )
    if search.attributes["job"]["basis"]:
        text.append("The search used a precomputed basis (Hasan et al.; Daneshzand et al. 2021).")
    if "placement" in cases[0].results:
        errors = cases[0].results["placement"].store.attributes["parameters"]
        text.append(
            f"Uncertainty of placement was sampled {errors['samples']:,} times from "
            f"{errors['distribution']} errors of {errors['position_mm']:g} mm and "
            f"{errors['angle_deg']:g}°."
        )
    if "conductivity" in cases[0].results:
        samples = cases[0].results["conductivity"].store.attributes["parameters"]["samples"]
        text.append(f"Conductivities were varied in {samples} quasi-random samples.")
    if results.group:
        group = results.group.store.attributes["parameters"]
        rule = {"mean": "mean", "worst": "minimum"}.get(
            group["objective"], f"{group['quantile']:g} quantile"
        )
        text.append(
            f"The common placement maximised the {rule} over participants of the objective"
            f"{', as a share of the own optimum' * group['relative']}"
            f"{', averaged over errors of placement' * bool(group['errors'])}, in proportional "
            "scalp coordinates. The loss for a new participant was estimated by leaving each one "
            f"out, and 95 % intervals from {group['resamples']:,} bootstrap resamples."
        )
    return " ".join(text)


def _frames(cases: list[Case]) -> list[str]:
    found = [case.found("field") for case in cases]
    ways = {each["registration"]["method"] == "warp" for each in found if "registration" in each}
    names = {
        True: "each head's own warp",
        False: "an approximate affine fit of the ICBM152 2009a tissue maps to the brain",
    }
    text = [f"MNI space was mapped by {' or '.join(names[way] for way in sorted(ways))}."] * bool(
        ways
    )
    if any(each.get("scalp", {}).get("landmarks") == "estimated" for each in found):
        text.append("Landmarks that were not given were estimated from that mapping.")
    return text
