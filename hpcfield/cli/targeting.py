"""Commands for placing the coil."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli.printing import print_dataset

app = Typer()
_PANEL = "One head"


def _in(panel: str) -> Any:
    return lambda text, **more: Option(help=text, rich_help_panel=panel, **more)


_goal, _search, _errors = _in("What to maximise"), _in("Where to search"), _in("Placement")


@app.command(rich_help_panel=_PANEL)
def optimize(
    head: Annotated[str, Argument(help="A head, as for `simulate`, or a basis store.")],
    coil: o.Coil,
    out: o.Out,
    target: Annotated[str | None, _goal("A sphere's centre, in mm.", metavar="X,Y,Z")] = None,
    roi_radius_mm: Annotated[float, _goal("Its radius.")] = 5.0,
    space: Annotated[str, _goal("The regions' frame: subject or mni.")] = "subject",
    warp: Annotated[Path | None, _goal("MNI2Conform_nonl, if the m2m folder has none.")] = None,
    mask: Annotated[Path | None, _goal("Instead, a NIfTI mask, weights or atlas.")] = None,
    label: Annotated[list[int] | None, _goal("A label of that atlas. Repeatable.")] = None,
    objective: Annotated[
        str | None, _goal("magnitude (default), direction, normal, or mean-magnitude.")
    ] = None,
    direction: Annotated[str | None, _goal("The wanted component.", metavar="X,Y,Z")] = None,
    avoid: Annotated[
        list[str] | None, _goal("A sphere in mm, or a mask file. Repeatable.", metavar="X,Y,Z,R")
    ] = None,
    avoid_weight: Annotated[float, _goal("What their mean magnitude costs.")] = 1.0,
    wanted_v_per_m: Annotated[float, _goal("The field to give the dose for.")] = 100.0,
    search_radius_mm: Annotated[float, _search("Along the scalp, from above the target.")] = 20.0,
    step_mm: Annotated[float, _search("Between positions.")] = 1.0,
    step_deg: Annotated[float, _search("Between angles.")] = 1.0,
    distance_mm: Annotated[float, _search("From the hair to the coil's origin.")] = 4.0,
    hair_mm: Annotated[float, _search("The hair's thickness.")] = 0.0,
    handle_deg: Annotated[
        str | None, _search("Allowed angles; 0 is handle backwards.", metavar="FROM,TO")
    ] = None,
    clearance: Annotated[str, _search("lift or reject a coil that touches.")] = "lift",
    normal_radius_mm: Annotated[float, _search("Over which normals are averaged.")] = 12.0,
    tolerance: Annotated[float, _search("Of the map, relative to its maximum.")] = 1e-3,
    solver: o.Solver = "fem",
    solver_option: o.SolverOption = None,
    conductivity: o.Conductivity = None,
    anisotropy: o.Anisotropy = None,
    tensor: o.Tensor = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Find the best coil pose for a target."""
    data = hpcfield.optimize(
        head,
        coil=coil,
        out=out,
        target_mm=o.numbers(target, "--target"),
        roi_radius_mm=roi_radius_mm,
        space=space,
        warp=warp,
        mask=mask,
        labels=label or (),
        objective=objective,
        direction=o.numbers(direction, "--direction", "0,1,0"),
        avoid=[_region(text) | {"weight": avoid_weight} for text in avoid or ()],
        search_radius_mm=search_radius_mm,
        step_mm=step_mm,
        step_deg=step_deg,
        distance_mm=distance_mm,
        hair_mm=hair_mm,
        handle_deg=o.numbers(handle_deg, "--handle-deg", "-90,90"),
        clearance=clearance,
        normal_radius_mm=normal_radius_mm,
        tolerance=tolerance,
        wanted_v_per_m=wanted_v_per_m,
        solver=solver,
        solver_options=o.solver_options(solver_option),
        conductivities=o.conductivities(conductivity),
        anisotropy=anisotropy,
        tensor=tensor,
        cluster=o.where(cluster, workers, threads),
    )
    print_dataset(data, out, as_json)


def _region(text: str) -> dict[str, Any]:
    if text.lower().endswith((".nii", ".nii.gz")):
        return {"mask": text}
    *centre, radius = o.numbers(text, "--avoid", "-50,0,30,10") or []
    return {"centre_mm": centre, "radius_mm": radius}


@app.command(rich_help_panel=_PANEL)
def uncertainty(
    store: Annotated[Path, Argument(help="A store that `hpcfield optimize` wrote.")],
    out: o.Out,
    of: Annotated[str, Option(help="placement or conductivity.")] = "placement",
    samples: Annotated[int | None, Option(help="Default: 10,000, or 64 conductivities.")] = None,
    seed: o.Seed = 0,
    distribution: Annotated[
        str | None,
        _errors("uniform (default) within the sizes, or gaussian with those deviations."),
    ] = None,
    position_mm: Annotated[float | None, _errors("Error along the scalp. Default: 5.")] = None,
    angle_deg: Annotated[float | None, _errors("Error of the handle. Default: 10.")] = None,
    lift_mm: Annotated[float | None, _errors("Error away from the head. Default: 0.")] = None,
    tilt_deg: Annotated[float | None, _errors("Error of the coil's axis. Default: 0.")] = None,
    quantile: Annotated[
        list[float] | None, _errors("Repeatable. Default: 0.05, 0.5, 0.95.")
    ] = None,
    robust: Annotated[
        str | None, _errors("Maximise the mean (default) or lowest quantile.")
    ] = None,
    step_mm: Annotated[float | None, _errors("Between nominal positions. Default: 2.")] = None,
    step_deg: Annotated[float | None, _errors("Between nominal angles. Default: 10.")] = None,
    ranges: Annotated[
        list[str] | None,
        Option(
            "--range",
            metavar="TISSUE=LOW,HIGH",
            help="In S/m. Repeatable. Default: every tissue, by a factor of 1.5 either way.",
            rich_help_panel="Conductivity",
        ),
    ] = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Find how much the target's field varies with errors of placement or of conductivity."""
    pairs = o.pairs(ranges, "--range", "csf=1.2,1.8").items()
    data = hpcfield.uncertainty(
        store,
        out=out,
        of=of,
        samples=samples,
        seed=seed,
        distribution=distribution,
        position_mm=position_mm,
        angle_deg=angle_deg,
        lift_mm=lift_mm,
        tilt_deg=tilt_deg,
        quantiles=sorted(quantile) if quantile else None,
        robust=robust,
        step_mm=step_mm,
        step_deg=step_deg,
        ranges={k: o.numbers(v, f"--range {k}", "1.2,1.8") or () for k, v in pairs} or None,
        cluster=o.where(cluster, workers, threads),
    )
    print_dataset(data, out, as_json)
