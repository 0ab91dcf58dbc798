"""Commands that work in memory on one pose, and write one small file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli import regions as r
from hpcfield.cli.printing import print_json, print_table
from hpcfield.errors import InputError
from hpcfield.options.cells import DEFAULT_ACCURACY, CellOptions
from hpcfield.options.regions import Aim
from hpcfield.options.steering import SteeringOptions

if TYPE_CHECKING:
    import xarray

app = Typer()
_CELL = CellOptions.defaults()
_STEERING = SteeringOptions.defaults()

_Pose = Annotated[
    Path, Option(help="A poses table or a navigator's file that holds exactly one pose.")
]


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example("steer head.msh --coil five-coil --poses pose.csv --target=-35,-16,44"),
)
@r.with_region_flags
def steer(
    head: o.Head,
    coil: Annotated[
        str,
        Option(
            help="The coil array. Give the built-in five-coil, a coil's file with several "
            "stimulators, or a .toml file of coils."
        ),
    ],
    poses: _Pose,
    out: Annotated[
        Path | None,
        Option(
            help="A .toml file to write, which holds the array with these currents and serves as "
            "a coil. The pose goes to a .csv file beside it."
        ),
    ] = None,
    *,
    region_flags: r.RegionFlags,
    direction: Annotated[str | None, o.flag(Aim, "direction", metavar="X,Y,Z")] = None,
    wanted_v_per_m: Annotated[
        float, o.flag(SteeringOptions, "wanted_v_per_m")
    ] = _STEERING.wanted_v_per_m,
    limit_a_per_us: Annotated[
        list[float] | None,
        o.flag(SteeringOptions, "limit_a_per_us", metavar="LIMIT", repeatable=True),
    ] = None,
    cap: o.Cap = None,
    solver: o.Solver = o.SOLVER.solver,
    solver_option: o.SolverOption = None,
    conductivity: o.Conductivity = None,
    anisotropy: o.Anisotropy = None,
    tensor: o.Tensor = None,
    trust: o.TrustedChecks = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Find the currents of a coil array that stimulate a target most focally.

    The array stays at one pose. The result is the dI/dt of each channel that
    gives the wanted mean field in the target.
    """
    from hpcfield.api.common import new_file
    from hpcfield.api.small_files import write_driven_array

    files = None
    if out:
        coil_file = new_file(out, overwrite, (".toml",))
        files = (coil_file, new_file(out.with_suffix(".csv"), overwrite))
    subject = hpcfield.Subject.load(
        head,
        cap=cap,
        warp=region_flags.warp,
        registration=region_flags.registration,
        solver=solver,
        solver_options=o.solver_options(solver_option),
        conductivities=o.conductivities(conductivity),
        anisotropy=anisotropy,
        tensor=tensor,
        trust=o.checks(trust),
    )
    found = subject.steer(
        coil,
        poses,
        target=region_flags.as_table(),
        direction=r.direction(direction),
        wanted_v_per_m=wanted_v_per_m,
        limit_a_per_us=limit_a_per_us or None,
    )
    if files:
        write_driven_array(*files, coil, found)
    _print_steering(found, out, as_json)


def _print_steering(found: "xarray.Dataset", out: Path | None, as_json: bool) -> None:
    currents = found["didt_a_per_us"].to_numpy().tolist()
    figures = found.attrs
    if as_json:
        mean = found["mean_E"].to_numpy().tolist()
        print_json({"out": out, "didt_a_per_us": currents, "mean_E": mean} | figures)
        return
    rows = [[str(number), f"{didt:8.2f}"] for number, didt in enumerate(currents, start=1)]
    print_table([["channel", "    A/µs"], *rows])
    print(
        f"The target's mean field is {figures['value_v_per_m']:.1f} V/m, and its mean magnitude "
        f"{figures['target_to_peak']:.0%} of the peak in the cortex."
    )
    if figures["overstimulated_cm3"] is not None:
        print(f"{figures['overstimulated_cm3']:.1f} cm³ of grey matter get at least as much.")
    if figures["error"] is not None:
        print(f"The numerical error of the mean field is about {figures['error']:.1%}.")


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example(
        "quasipotentials head.msh --coil figure8 --poses pose.csv --fibres cell.swc "
        "--target=-35,-16,44 --out psi.csv"
    ),
)
def quasipotentials(
    head: o.Head,
    coil: o.Coil,
    poses: _Pose,
    fibres: Annotated[
        Path,
        Option(
            help="The file of a cell, as SWC or as a list of compartments, or a .tck or .trk "
            "file of streamlines."
        ),
    ],
    out: Annotated[
        Path,
        Option(
            help="The file to write. A .csv file gets a table, and a .txt file gets one value in "
            "mV on each line."
        ),
    ],
    target: Annotated[
        str | None,
        Option(help="The site of the cell in mm. Streamlines need none.", metavar="X,Y,Z"),
    ] = None,
    space: r.Space = "subject",
    snap: r.Snap = "cortex",
    warp: r.Warp = None,
    registration: r.Registration = r.REGISTRATION,
    depth_mm: Annotated[float | None, o.flag(CellOptions, "depth_mm")] = _CELL.depth_mm,
    axis: Annotated[str, o.flag(CellOptions, "axis", metavar="X,Y,Z")] = "0,1,0",
    turn_deg: Annotated[float, o.flag(CellOptions, "turn_deg")] = _CELL.turn_deg,
    accuracy: Annotated[
        float | None,
        Option(
            help="The relative error of the field that refinement of the mesh is to reach. The "
            f"default is {DEFAULT_ACCURACY} with the solvers fem and fem2, and no other refines."
        ),
    ] = None,
    refinement_gb: o.RefinementGb = o.ACCURACY.refinement_gb,
    cap: o.Cap = None,
    solver: o.Solver = o.SOLVER.solver,
    solver_option: o.SolverOption = None,
    conductivity: o.Conductivity = None,
    anisotropy: o.Anisotropy = None,
    tensor: o.Tensor = None,
    trust: o.TrustedChecks = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Compute the quasi-potentials of a cell or of streamlines, for NEURON.

    A neuron model takes the quasi-potential as the extracellular potential of
    each compartment.
    """
    from hpcfield.api.common import new_file
    from hpcfield.api.small_files import write_quasipotentials

    file = new_file(out, overwrite, (".csv", ".txt"))
    subject = hpcfield.Subject.load(
        head,
        cap=cap,
        warp=warp,
        registration=registration,
        solver=solver,
        solver_options=o.solver_options(solver_option),
        accuracy=accuracy,
        refinement_gb=refinement_gb,
        conductivities=o.conductivities(conductivity),
        anisotropy=anisotropy,
        tensor=tensor,
        trust=o.checks(trust),
    )
    if (count := len(subject.place(poses))) != 1:
        raise InputError(f"{poses}: it holds {count} poses. Give exactly one.")
    found = subject.quasipotentials(
        coil,
        poses,
        fibres,
        target_mm=o.numbers(target, "--target"),
        space=space,
        snap=snap or "cortex",
        depth_mm=depth_mm,
        axis=o.numbers(axis, "--axis", "0,1,0") or _CELL.axis,
        turn_deg=turn_deg,
    ).isel(pose=0)
    write_quasipotentials(file, found)
    _print_quasipotentials(found, out, as_json)


def _print_quasipotentials(found: "xarray.Dataset", out: Path, as_json: bool) -> None:
    error = found["error"].item() if found["error"].notnull() else None
    didt = found["didt_a_per_us"].item()
    if as_json:
        facts = {"out": out, "compartments": found.sizes["point"], "didt_a_per_us": didt}
        print_json(facts | {"error": error, "warnings": found.attrs["warnings"]})
        return
    print(
        f"{out}: {found.sizes['point']:,} compartments, from {found['psi_mv'].min().item():.3g} to "
        f"{found['psi_mv'].max().item():.3g} mV at {didt:g} A/µs"
    )
    if error is not None:
        print(f"The numerical error of the field there is about {error:.1%}.")
