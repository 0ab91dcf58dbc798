"""Commands for placing the coil."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

import hpcfield
from hpcfield.api.results import attributes_only
from hpcfield.cli import options as o
from hpcfield.cli import regions as r
from hpcfield.cli.printing import print_dataset
from hpcfield.options.regions import Aim, AvoidTable, MapFile, SignedMap
from hpcfield.options.search import SearchOptions
from hpcfield.options.uncertainty import ConductivityOptions, PlacementOptions, UncertaintyKind

app = Typer()
_GOAL = "What to maximise"
_WHERE = "Where to search"
_MAPS = "Maps and networks"
_ERRORS = "Placement"

_AVOID = AvoidTable.defaults()
_SEARCH = SearchOptions.defaults()
_KIND = UncertaintyKind.defaults()
_PLACEMENT = PlacementOptions.defaults()
_SAMPLES = (
    f"The number of samples. The default is {_PLACEMENT.samples:,} for placement, and "
    f"{ConductivityOptions.defaults().samples} for conductivity, where each takes a solve."
)


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example(
        "optimize fsaverage --coil figure8 --target=-37,-21,58 --space mni --snap crown "
        "--out m1.zarr"
    ),
)
@r.with_region_flags
@attributes_only()
def optimize(
    head: o.HeadOrBasis,
    coil: o.Coil,
    out: o.Out,
    *,
    region_flags: r.RegionFlags,
    objective: Annotated[str | None, o.flag(Aim, "objective", panel=_GOAL)] = None,
    direction: Annotated[str | None, o.flag(Aim, "direction", panel=_GOAL, metavar="X,Y,Z")] = None,
    avoid: Annotated[
        list[str] | None,
        o.flag(Aim, "avoid", panel=_GOAL, metavar="SHAPE", remark=r.SHAPE, repeatable=True),
    ] = None,
    avoid_weight: Annotated[float, o.flag(AvoidTable, "weight", panel=_GOAL)] = _AVOID.weight,
    map_files: Annotated[
        list[Path] | None, o.flag(Aim, "map", "--map", panel=_MAPS, metavar="FILE")
    ] = None,
    sign: Annotated[str | None, o.flag(SignedMap, "sign", panel=_MAPS)] = None,
    map_space: Annotated[
        str | None, o.flag(SignedMap, "space", panel=_MAPS, remark="It applies to --map.")
    ] = None,
    networks: Annotated[
        list[Path] | None, o.flag(Aim, "networks", panel=_MAPS, metavar="FILE")
    ] = None,
    networks_space: Annotated[
        str | None, o.flag(MapFile, "space", panel=_MAPS, remark="It applies to --networks.")
    ] = None,
    wanted_v_per_m: Annotated[
        float, o.flag(SearchOptions, "wanted_v_per_m", panel=_GOAL)
    ] = _SEARCH.wanted_v_per_m,
    search_radius_mm: Annotated[
        float, o.flag(SearchOptions, "search_radius_mm", panel=_WHERE)
    ] = _SEARCH.search_radius_mm,
    step_mm: Annotated[float, o.flag(SearchOptions, "step_mm", panel=_WHERE)] = _SEARCH.step_mm,
    step_deg: Annotated[float, o.flag(SearchOptions, "step_deg", panel=_WHERE)] = _SEARCH.step_deg,
    distance_mm: Annotated[
        float, o.flag(SearchOptions, "distance_mm", panel=_WHERE)
    ] = _SEARCH.distance_mm,
    hair_mm: Annotated[float, o.flag(SearchOptions, "hair_mm", panel=_WHERE)] = _SEARCH.hair_mm,
    handle_deg: Annotated[
        str | None, o.flag(SearchOptions, "handle_deg", panel=_WHERE, metavar="FROM,TO")
    ] = None,
    clearance: Annotated[str, o.flag(SearchOptions, "clearance", panel=_WHERE)] = _SEARCH.clearance,
    normal_radius_mm: Annotated[
        float, o.flag(SearchOptions, "normal_radius_mm", panel=_WHERE)
    ] = _SEARCH.normal_radius_mm,
    tolerance: Annotated[
        float, o.flag(SearchOptions, "tolerance", panel=_WHERE)
    ] = _SEARCH.tolerance,
    solver: o.Solver = o.SOLVER.solver,
    solver_option: o.SolverOption = None,
    accuracy: o.Accuracy = o.ACCURACY.accuracy,
    refinement_gb: o.RefinementGb = o.ACCURACY.refinement_gb,
    estimate_error: o.EstimateError = o.ACCURACY.estimate_error,
    conductivity: o.Conductivity = None,
    anisotropy: o.Anisotropy = None,
    tensor: o.Tensor = None,
    trust: o.TrustedChecks = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Find the best coil pose for a target.

    The target is a sphere (--target) or a mask (--mask). The command prints the
    best pose and the dose that gives the wanted field, and saves the pose as
    best.csv in the store. Write --target=X,Y,Z with the equals sign.
    """
    space = region_flags.space
    sphere = region_flags.sphere
    avoided = region_flags.shapes(avoid, "--avoid")
    data = hpcfield.optimize(
        head,
        coil=coil,
        out=out,
        **region_flags.as_arguments(),
        map=r.map_keys(map_files, "--map", map_space or space, sphere, sign),
        networks=r.map_keys(networks, "--networks", networks_space or space, sphere),
        objective=objective,
        direction=r.direction(direction),
        avoid=[keys | {"weight": avoid_weight} for keys in avoided],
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
        accuracy=accuracy,
        refinement_gb=refinement_gb,
        estimate_error=estimate_error,
        conductivities=o.conductivities(conductivity),
        anisotropy=anisotropy,
        tensor=tensor,
        trust=o.checks(trust),
        cluster=o.where(cluster, workers, threads),
    )
    print_dataset(data, out, as_json)
    if not as_json:
        _print_target(data.attrs["findings"])


def _print_target(findings: dict[str, Any]) -> None:
    r.print_snapping(findings.get("target", {}).get("moved_mm"))
    if "hot_spot" in findings:
        _print_hot_spot(findings["hot_spot"])
    if "handle" not in findings:
        return
    first, last = findings["handle"]["within_5_percent_deg"]
    if round(last - first) >= 360:
        print("Every handle angle is within 5 % of the best value.")
    else:
        print(f"Handle angles from {first:.0f}° to {last:.0f}° are within 5 % of the best value.")
    across = findings["handle"].get("across_sulcus_deg")
    if across is not None:
        print(f"At {across:.0f}° the current crosses the nearest sulcus.")


def _print_hot_spot(hot_spot: dict[str, Any]) -> None:
    reached = {name: share for name, share in hot_spot["shares"].items() if share >= 0.005}
    if shares := [f"{name} {share:.0%}" for name, share in reached.items()]:
        print(f"The hot spot lies in: {', '.join(shares)}.")
    if selective := hot_spot.get("selective"):
        dose = selective["dose"]
        print(
            f"The most selective dose is {dose['didt_a_per_us']:.1f} A/µs. The "
            f"{selective['share_of_cortex']:.2%} of the cortex that then gets "
            f"{dose['wanted_v_per_m']:g} V/m has a score of {selective['score']:.3f}."
        )


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example("uncertainty m1.zarr --position-mm 3 --out m1_placement.zarr"),
)
@attributes_only()
def uncertainty(
    store: Annotated[Path, Argument(help="The store that `hpcfield optimize` wrote.")],
    out: o.Out,
    of: Annotated[str, o.flag(UncertaintyKind, "of")] = _KIND.of,
    samples: Annotated[int | None, Option(help=_SAMPLES)] = None,
    seed: o.Seed = _PLACEMENT.seed,
    distribution: Annotated[
        str | None, o.flag(PlacementOptions, "distribution", panel=_ERRORS, state_default=True)
    ] = None,
    position_mm: Annotated[
        float | None, o.flag(PlacementOptions, "position_mm", panel=_ERRORS, state_default=True)
    ] = None,
    angle_deg: Annotated[
        float | None, o.flag(PlacementOptions, "angle_deg", panel=_ERRORS, state_default=True)
    ] = None,
    lift_mm: Annotated[
        float | None, o.flag(PlacementOptions, "lift_mm", panel=_ERRORS, state_default=True)
    ] = None,
    tilt_deg: Annotated[
        float | None, o.flag(PlacementOptions, "tilt_deg", panel=_ERRORS, state_default=True)
    ] = None,
    quantile: Annotated[
        list[float] | None,
        o.flag(
            PlacementOptions,
            "quantiles",
            panel=_ERRORS,
            metavar="SHARE",
            state_default=True,
            repeatable=True,
        ),
    ] = None,
    robust: Annotated[
        str | None, o.flag(PlacementOptions, "robust", panel=_ERRORS, state_default=True)
    ] = None,
    step_mm: Annotated[
        float | None, o.flag(PlacementOptions, "step_mm", panel=_ERRORS, state_default=True)
    ] = None,
    step_deg: Annotated[
        float | None, o.flag(PlacementOptions, "step_deg", panel=_ERRORS, state_default=True)
    ] = None,
    ranges: Annotated[
        list[str] | None,
        o.flag(
            ConductivityOptions,
            "ranges",
            "--range",
            panel="Conductivity",
            metavar="TISSUE=LOW,HIGH",
            repeatable=True,
        ),
    ] = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Find how much a target's field varies with placement or conductivity.

    For errors of placement, it also finds the robust optimum, which is the pose
    that does best in spite of them.
    """
    range_by_tissue = {
        tissue: o.numbers(text, f"--range {tissue}", "1.2,1.8") or ()
        for tissue, text in o.pairs(ranges, "--range", "csf=1.2,1.8").items()
    }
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
        ranges=range_by_tissue or None,
        cluster=o.where(cluster, workers, threads),
    )
    print_dataset(data, out, as_json)
