"""Commands for currents in the head, and their magnetic fields."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import hpcfield
from hpcfield.api.results import attributes_only
from hpcfield.cli import options as o
from hpcfield.cli.printing import print_dataset, print_json
from hpcfield.options.currents import BiotSavartOptions, ImageOptions

app = Typer()
_BIOT_SAVART = BiotSavartOptions.defaults()
_PANEL = "Electrodes and magnetic fields"


@app.command(
    rich_help_panel=_PANEL,
    epilog=o.example("tes head.msh --montage montage.toml --voxel-mm 4 --out tes.zarr"),
)
@attributes_only()
def tes(
    head: o.Head,
    montage: Annotated[
        Path, Option(help="The TOML file that lists the electrodes and the currents through them.")
    ],
    out: o.Out,
    voxel_mm: Annotated[float | None, o.flag(ImageOptions, "voxel_mm")] = None,
    like: Annotated[
        Path | None,
        Option(help="A NIfTI file on whose grid J and Bz are given, in place of --voxel-mm."),
    ] = None,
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
    """Pass currents through electrodes on the scalp, and solve for their field.

    The store holds the potential V, the electric field E and the current
    density J for each montage. With a grid it also holds the magnetic field Bz.
    """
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


@app.command(rich_help_panel=_PANEL, epilog=o.example("leadfield fsaverage --out eeg.zarr"))
@attributes_only()
def leadfield(
    head: o.Head,
    out: o.Out,
    meg: Annotated[
        Path | None,
        Option(help="A table of MEG sensors. Without it, the lead field is that of EEG."),
    ] = None,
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
    """Compute the EEG or MEG signals of current dipoles.

    The store holds the signal in each sensor of a dipole of 1 A·m at each
    point. It takes one solve for each sensor.
    """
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


@app.command(rich_help_panel=_PANEL, epilog=o.example("bfield currents.nii.gz --out B.nii.gz"))
def bfield(
    currents: Annotated[
        Path,
        Argument(
            help="The NIfTI file of the current density J in A/m². Its shape is (X, Y, Z, 3), "
            "and its components lie along the world's axes."
        ),
    ],
    out: Annotated[Path, Option(help="The NIfTI file to write, with B in tesla.")],
    z_only: Annotated[
        bool, Option("--z-only", help="Compute only Bz, which takes half the time.")
    ] = False,
    kernel: Annotated[str, o.flag(BiotSavartOptions, "kernel")] = _BIOT_SAVART.kernel,
    solenoidal: Annotated[
        Path | None,
        Option(help="A NIfTI file to write, with the part of J that has no divergence."),
    ] = None,
    check: Annotated[
        bool, Option("--check", help="Compare the curl of B with J, and print the difference.")
    ] = False,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Compute the magnetic field of an image of currents.

    This applies the law of Biot and Savart on the image's own grid.
    """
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
