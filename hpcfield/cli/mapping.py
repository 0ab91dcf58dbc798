"""Commands for a whole atlas, and for motor maps."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

import hpcfield
from hpcfield.api.results import attributes_only
from hpcfield.cli import options as o
from hpcfield.cli import regions as r
from hpcfield.cli.printing import print_dataset
from hpcfield.options.atlas import AtlasOptions
from hpcfield.options.motor_map import MotorMapOptions

app = Typer()
_ATLAS = AtlasOptions.defaults()
_MOTOR = MotorMapOptions.defaults()
_IF_UNRECORDED = "Give it if the poses' files have no intensity."

_Hair = Annotated[float, o.flag(AtlasOptions, "hair_mm")]
_Handle = Annotated[str | None, o.flag(AtlasOptions, "handle_deg", metavar="FROM,TO")]


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example("atlas basis.zarr --coil figure8 --parcels aparc.nii.gz --out a.zarr"),
)
@attributes_only()
def atlas(
    basis: Annotated[
        Path,
        Argument(help="The store of a basis of the whole cortex. Its head must still be there."),
    ],
    coil: o.Coil,
    parcels: Annotated[
        list[Path],
        Option(
            metavar="FILE",
            help="The atlas, as a volume of labels or an .annot, GIFTI or CIFTI file. For two "
            "hemispheres, repeat the flag.",
        ),
    ],
    out: o.Out,
    space: r.Space = "subject",
    sphere: r.Sphere = None,
    warp: r.Warp = None,
    registration: r.Registration = r.REGISTRATION,
    cap: o.Cap = None,
    step_mm: Annotated[float, o.flag(AtlasOptions, "step_mm")] = _ATLAS.step_mm,
    step_deg: Annotated[float, o.flag(AtlasOptions, "step_deg")] = _ATLAS.step_deg,
    distance_mm: Annotated[float, o.flag(AtlasOptions, "distance_mm")] = _ATLAS.distance_mm,
    hair_mm: _Hair = _ATLAS.hair_mm,
    handle_deg: _Handle = None,
    clearance: Annotated[str, o.flag(AtlasOptions, "clearance")] = _ATLAS.clearance,
    wanted_v_per_m: Annotated[
        float, o.flag(AtlasOptions, "wanted_v_per_m")
    ] = _ATLAS.wanted_v_per_m,
    trust: o.TrustedChecks = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Find the best pose and its dose for every parcel of an atlas.

    The search covers the whole scalp, and the handle's angles count from the
    midline. The file best.csv in the store has a row for each parcel.
    """
    data = hpcfield.atlas(
        basis,
        coil=coil,
        parcels=parcels,
        out=out,
        space=space,
        sphere=sphere or (),
        warp=warp,
        registration=registration,
        cap=cap,
        step_mm=step_mm,
        step_deg=step_deg,
        distance_mm=distance_mm,
        hair_mm=hair_mm,
        handle_deg=o.numbers(handle_deg, "--handle-deg", "-90,90"),
        clearance=clearance,
        wanted_v_per_m=wanted_v_per_m,
        trust=o.checks(trust),
        cluster=o.where(cluster, workers, threads),
    )
    print_dataset(data, out, as_json)
    if not as_json:
        print(f"Each parcel's pose, value at 1 A/µs and dose are in {out / 'best.csv'}.")


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example("motor-map head.msh --coil figure8 --poses pulses.csv --out map.zarr"),
)
@attributes_only()
def motor_map(
    head: o.HeadOrBasis,
    coil: o.Coil,
    poses: Annotated[
        list[Path],
        Option(
            metavar="FILE",
            help="The pulses of the session, in a poses table with the column mep_uv or in a "
            f"navigator's file. {o.REPEATABLE}",
        ),
    ],
    out: o.Out,
    meps: Annotated[
        Path | None,
        Option(
            help="A table whose column mep_uv has the MEP of each pulse in µV. It is needed if "
            "the poses have no MEPs."
        ),
    ] = None,
    channel: Annotated[int | None, o.flag(MotorMapOptions, "channel")] = None,
    didt_a_per_us: Annotated[
        float | None, o.flag(MotorMapOptions, "didt_a_per_us", remark=_IF_UNRECORDED)
    ] = None,
    percent_of_output: Annotated[
        float | None, o.flag(MotorMapOptions, "percent_of_output", remark=_IF_UNRECORDED)
    ] = None,
    max_didt_a_per_us: Annotated[float | None, o.flag(MotorMapOptions, "max_didt_a_per_us")] = None,
    scale: Annotated[str, o.flag(MotorMapOptions, "scale")] = _MOTOR.scale,
    threshold_uv: Annotated[float, o.flag(MotorMapOptions, "threshold_uv")] = _MOTOR.threshold_uv,
    resamples: Annotated[int, o.flag(MotorMapOptions, "resamples")] = _MOTOR.resamples,
    seed: o.Seed = _MOTOR.seed,
    hair_mm: _Hair = _ATLAS.hair_mm,
    handle_deg: _Handle = None,
    cap: o.Cap = None,
    solver: o.Solver = o.SOLVER.solver,
    solver_option: o.SolverOption = None,
    conductivity: o.Conductivity = None,
    anisotropy: o.Anisotropy = None,
    tensor: o.Tensor = None,
    trust: o.TrustedChecks = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Find the point of the cortex whose field explains a session's MEPs best.

    The result is the hot spot with its threshold, and the best pose for it. The
    flags --hair-mm and --handle-deg apply to that pose.
    """
    data = hpcfield.motor_map(
        head,
        coil=coil,
        poses=poses,
        out=out,
        meps=meps,
        channel=channel,
        didt_a_per_us=didt_a_per_us,
        percent_of_output=percent_of_output,
        max_didt_a_per_us=max_didt_a_per_us,
        scale=scale,
        threshold_uv=threshold_uv,
        resamples=resamples,
        seed=seed,
        hair_mm=hair_mm,
        handle_deg=o.numbers(handle_deg, "--handle-deg", "-90,90"),
        cap=cap,
        solver=solver,
        solver_options=o.solver_options(solver_option),
        conductivities=o.conductivities(conductivity),
        anisotropy=anisotropy,
        tensor=tensor,
        trust=o.checks(trust),
        cluster=o.where(cluster, workers, threads),
    )
    print_dataset(data, out, as_json)
    if not as_json:
        _print_motor_map(data.attrs["findings"], out)


def _print_motor_map(findings: dict[str, Any], out: Path) -> None:
    print(
        f"{findings['pulses']} pulses were used. Left out: {findings['untracked']} untracked, and "
        f"{findings['without_mep']} without an MEP."
    )
    spot = findings["hot_spot"]
    if spot is None:
        return
    print(f"In 95 % of resamples, the hot spot lies within {spot['radius_95_mm']:.1f} mm of there.")
    print(f"The best pose for it is in {out / 'best.csv'}.")
    if dose := findings["best"]["motor_threshold"]:
        print(
            f"The threshold is {spot['threshold_v_per_m']:.0f} V/m, which takes "
            f"{dose['didt_a_per_us']:.1f} A/µs at that pose."
        )
