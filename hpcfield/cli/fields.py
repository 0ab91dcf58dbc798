"""Commands for the fields of one head."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import hpcfield
from hpcfield.api.results import attributes_only
from hpcfield.cli import options as o
from hpcfield.cli import regions as r
from hpcfield.cli.printing import print_dataset, print_json
from hpcfield.options.bases import BasisOptions
from hpcfield.options.heads import Meshing

app = Typer()
_BASIS = BasisOptions.defaults()


@app.command(rich_help_panel=o.ONE_HEAD, epilog=o.example("mesh labels.nii.gz --out head.msh"))
def mesh(
    labels: Annotated[Path, Argument(help="The volume of tissue labels, as a NIfTI or MGZ file.")],
    out: Annotated[Path, Option(help="The .msh file to write.")],
    size_mm: Annotated[float | None, o.flag(Meshing, "size_mm", state_default=True)] = None,
    tissues: Annotated[Path | None, o.flag(Meshing, "tissues")] = None,
    trust: o.TrustedChecks = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Make a tetrahedral mesh of a label volume.

    The other commands also take a label volume as their head, and then mesh it
    themselves.
    """
    found = hpcfield.mesh(
        labels,
        out=out,
        size_mm=size_mm,
        tissues=tissues,
        trust=o.checks(trust),
        overwrite=overwrite,
    )
    if as_json:
        print_json({"out": out} | found)
    else:
        print(f"{out}: {found['nodes']:,} nodes, {found['tetrahedra']:,} tetrahedra")
        for tissue, error in found["volume_errors"].items():
            print(f"  {tissue}: {error:+.1%} of the labels' volume")


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example("simulate fsaverage --coil figure8 --poses poses.csv --out e.zarr"),
)
@attributes_only()
def simulate(
    head: o.Head,
    coil: o.Coil,
    poses: o.Poses,
    out: o.Out,
    cap: o.Cap = None,
    points: o.Points = None,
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
    """Solve for the field of a coil at each pose.

    The store holds the electric field E in V/m for each pose and point.
    `hpcfield export` writes it for other programs.
    """
    data = hpcfield.simulate(
        head,
        coil=coil,
        poses=poses,
        cap=cap,
        out=out,
        points=points,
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


@app.command(rich_help_panel=o.ONE_HEAD, epilog=o.example("basis fsaverage --out basis.zarr"))
@attributes_only()
def basis(
    head: o.Head,
    out: o.Out,
    method: Annotated[str, o.flag(BasisOptions, "method")] = _BASIS.method,
    rank: Annotated[int | None, o.flag(BasisOptions, "rank", state_default=True)] = None,
    tolerance: Annotated[float | None, o.flag(BasisOptions, "tolerance")] = _BASIS.tolerance,
    training: Annotated[str, o.flag(BasisOptions, "training")] = _BASIS.training,
    dipoles: Annotated[int, o.flag(BasisOptions, "dipoles")] = _BASIS.dipoles,
    seed: o.Seed = _BASIS.seed,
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
    """Compute a head's basis, which gives any coil's field without a solve.

    A basis costs about a thousand solves, once. After that, the field at any
    pose takes milliseconds.
    """
    data = hpcfield.basis(
        head,
        out=out,
        method=method,
        rank=rank,
        tolerance=tolerance,
        training=training,
        dipoles=dipoles,
        seed=seed,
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


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example("sweep basis.zarr --coil figure8 --poses poses.csv --out e.zarr"),
)
@r.with_region_flags
@attributes_only()
def sweep(
    basis: o.Basis,
    coil: o.Coil,
    poses: o.Poses,
    out: o.Out,
    cap: o.Cap = None,
    points: Annotated[
        Path | None,
        Option(
            help="A table of x_mm, y_mm and z_mm that lists some of the basis's points. By "
            "default all are kept."
        ),
    ] = None,
    *,
    region_flags: r.RegionFlags,
    trust: o.TrustedChecks = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Compute the field of a coil at each pose from a basis, without a solve.

    The flags of a region keep only the basis's points in that region.
    """
    data = hpcfield.sweep(
        basis,
        coil=coil,
        poses=poses,
        cap=cap,
        out=out,
        points=points,
        **region_flags.as_arguments(),
        trust=o.checks(trust),
        cluster=o.where(cluster, workers, threads),
    )
    moved_mm = data.attrs.get("snap_moved_mm")
    if moved_mm is not None:
        data.attrs["findings"]["snap_moved_mm"] = moved_mm
    print_dataset(data, out, as_json)
    if not as_json:
        r.print_snapping(moved_mm)
