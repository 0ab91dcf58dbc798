"""Commands for currents in the head, and their magnetic fields."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli.printing import print_dataset, print_json
from hpcfield.options.currents import BiotSavartOptions, ImageOptions

app = Typer()
_BIOT_SAVART = BiotSavartOptions.defaults()
_PANEL = "Electrodes and magnetic fields"


@app.command(rich_help_panel=_PANEL)
def tes(
    head: o.Head,
    montage: Annotated[Path, Option(help="A TOML file of electrodes and montages.")],
    out: o.Out,
    voxel_mm: Annotated[float | None, o.flag(ImageOptions, "voxel_mm")] = None,
    like: Annotated[Path | None, Option(help="Or on the grid of this NIfTI.")] = None,
    cap: o.Cap = None,
    points: o.Points = None,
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
    """Pass currents through scalp electrodes: potential, E, J and Bz."""
    data = hpcfield.tes(
        head,
        montage=montage,
        out=out,
        voxel_mm=voxel_mm,
        like=like,
        cap=cap,
        points=points,
        solver_options=o.solver_options(solver_option),
        conductivities=o.conductivities(conductivity),
        anisotropy=anisotropy,
        tensor=tensor,
        trust=o.checks(trust),
        cluster=o.where(cluster, workers, threads),
    )
    print_dataset(data, out, as_json)


@app.command(rich_help_panel=_PANEL)
def leadfield(
    head: o.Head,
    out: o.Out,
    meg: Annotated[Path | None, Option(help="A table of MEG sensors. Without it: EEG.")] = None,
    cap: o.Cap = None,
    points: o.Points = None,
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
    """Compute the EEG or MEG signals of current dipoles."""
    data = hpcfield.leadfield(
        head,
        out=out,
        meg=meg,
        cap=cap,
        points=points,
        solver=solver,
        solver_options=o.solver_options(solver_option),
        conductivities=o.conductivities(conductivity),
        anisotropy=anisotropy,
        tensor=tensor,
        trust=o.checks(trust),
        cluster=o.where(cluster, workers, threads),
    )
    print_dataset(data, out, as_json)


@app.command(rich_help_panel=_PANEL)
def bfield(
    currents: Annotated[Path, Argument(help="A NIfTI of J in A/m², (X, Y, Z, 3), world axes.")],
    out: Annotated[Path, Option(help="A NIfTI for B in tesla.")],
    z_only: Annotated[bool, Option("--z-only", help="Bz alone, in half the time.")] = False,
    kernel: Annotated[str, o.flag(BiotSavartOptions, "kernel")] = _BIOT_SAVART.kernel,
    solenoidal: Annotated[Path | None, Option(help="A NIfTI for J's Helmholtz projection.")] = None,
    check: Annotated[bool, Option("--check", help="Compare the curl of B with J.")] = False,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Compute the magnetic field of an image of currents."""
    found = hpcfield.bfield(
        currents,
        out=out,
        z_only=z_only,
        kernel=kernel,
        solenoidal=solenoidal,
        check=check,
        overwrite=overwrite,
    )
    if as_json:
        print_json({"out": out} | found)
        return
    print(f"{out}: up to {1e9 * found['peak_t']:.4g} nT")
    if "curl_error" in found:
        print(f"Its curl is {found['curl_error']:.2%} from the solenoidal part of the currents.")
