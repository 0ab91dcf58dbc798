"""Commands that connect to navigators, viewers and coil files."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli import regions as r
from hpcfield.cli.printing import counted, print_json, print_table
from hpcfield.options.lab import ExportOptions, FitOptions, ServerOptions

app = Typer()
_EXPORT = ExportOptions.defaults()
_FIT = FitOptions.defaults()
_SERVER = ServerOptions.defaults()
_PANEL = "Other tools"


@app.command(rich_help_panel=_PANEL)
def poses(
    file: Annotated[
        Path, Argument(help="A table, or a file of Localite, Brainsight, ANT, Softaxic or SimNIBS.")
    ],
    out: Annotated[Path, Option(help=".csv, .xml (Localite), .txt (Brainsight) or .mrk (ANT).")],
    head: Annotated[str | None, Option(help="Needed for positions on the scalp.")] = None,
    cap: o.Cap = None,
    image: Annotated[
        Path | None, Option(help="The T1, which ANT's files and some of Brainsight's refer to.")
    ] = None,
    trust: o.TrustedChecks = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Convert poses between CSV and navigators' files."""
    count = hpcfield.convert_poses(
        file, out=out, head=head, cap=cap, image=image, trust=o.checks(trust), overwrite=overwrite
    )
    if as_json:
        print_json({"out": out, "poses": count})
    else:
        print(f"{out}: {counted(count, 'poses')}")


@app.command(rich_help_panel=_PANEL)
def coils(
    sources: Annotated[list[str] | None, Argument(help="Default: the built-in coils.")] = None,
    as_json: o.Json = False,
) -> None:
    """List and check coils, with their field 15 mm deep in a sphere of radius 85 mm."""
    checks = hpcfield.check_coils(sources or ())
    if as_json:
        print_json({"coils": [asdict(check) for check in checks]})
        return
    rows = [["coil", "elements", "casing", "max A/µs", "V/m at 1 A/µs", "halves after"]]
    for c in checks:
        most = f"{c.max_didt_a_per_us:.0f}" if c.max_didt_a_per_us else "unknown"
        casing = "yes" if c.has_casing else "no"
        rows.append(
            [
                c.name,
                str(c.elements),
                casing,
                most,
                f"{c.peak_v_per_m:.3f}",
                f"{c.half_depth_mm:.1f} mm",
            ]
        )
    print_table(rows)


@app.command(rich_help_panel=_PANEL)
def fit_coil(
    head: o.Head,
    coil: o.Coil,
    out: Annotated[Path, Option(help="A .toml for the shape; the pose goes to a .csv beside it.")],
    poses: Annotated[
        Path | None, Option(help="One pose to start from. Default: the vertex.")
    ] = None,
    hair_mm: Annotated[float, o.flag(FitOptions, "hair_mm")] = _FIT.hair_mm,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Fit a flexible coil to the scalp, within its ranges."""
    fit = hpcfield.fit_coil(
        head, coil=coil, out=out, poses=poses, hair_mm=hair_mm, overwrite=overwrite
    )
    if as_json:
        print_json(asdict(fit) | {"matrix_mm": fit.matrix_mm.tolist()})
    else:
        print(f"It lies {fit.mean_distance_mm:.1f} mm from the scalp on average.")
        print(f"Use it with --coil {fit.coil} --poses {fit.poses}")


@app.command(rich_help_panel=_PANEL)
def export(
    stores: Annotated[list[Path], Argument(help="From simulate, sweep or tes. Several are added.")],
    out: Annotated[Path, Option(help=".nii.gz, .gii, .func.gii, .vtu, .csv, .npz or .msh.")],
    pose: Annotated[str | None, Option(help="Its name, or its row from 0.")] = None,
    quantity: Annotated[
        list[str] | None,
        Option(
            help="vector, magnitude, normal (positive inwards) or tangential; from tes also "
            "current, current-magnitude or potential. Repeatable."
        ),
    ] = None,
    voxel_mm: Annotated[float, o.flag(ExportOptions, "voxel_mm")] = _EXPORT.voxel_mm,
    like: Annotated[Path | None, Option(help="A NIfTI or a surface to give the field on.")] = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Write one pose's field for other programs."""
    path = hpcfield.export(
        stores,
        out=out,
        pose=pose,
        quantities=quantity or (),
        voxel_mm=voxel_mm,
        like=like,
        overwrite=overwrite,
    )
    if as_json:
        print_json({"out": path})
    else:
        print(path)


@app.command(rich_help_panel=_PANEL)
def serve(
    basis: Annotated[Path, Argument(help="A store that `hpcfield basis` wrote.")],
    coil: o.Coil,
    host: Annotated[str, o.flag(ServerOptions, "host")] = _SERVER.host,
    port: Annotated[int, o.flag(ServerOptions, "port")] = _SERVER.port,
    device: Annotated[str | None, o.flag(ServerOptions, "device")] = _SERVER.device,
    didt_a_per_us: Annotated[float, o.flag(ServerOptions, "didt_a_per_us")] = _SERVER.didt_a_per_us,
    voxel_mm: Annotated[float, o.flag(ServerOptions, "voxel_mm")] = _SERVER.voxel_mm,
    vectors: Annotated[bool, Option("--vectors", help="Send E at the points instead.")] = False,
    target: r.Centre = None,
    roi_radius_mm: r.Radius = r.DEFAULTS.radius_mm,
    space: r.Space = "subject",
    snap: r.Snap = None,
    warp: r.Warp = None,
    registration: r.Registration = r.REGISTRATION,
    mask: r.Mask = None,
    label: r.Label = None,
    sphere: r.Sphere = None,
    on: r.On = r.DEFAULTS.on,
    union: r.Union = None,
    intersection: r.Intersection = None,
    difference: r.Difference = None,
    largest_cluster: r.LargestCluster = None,
    trust: o.TrustedChecks = None,
    as_json: o.Json = False,
) -> None:
    """Take poses and return fields over OpenIGTLink, as for 3D Slicer."""
    answered = hpcfield.serve(
        basis,
        coil=coil,
        host=host,
        port=port,
        device=device,
        didt_a_per_us=didt_a_per_us,
        voxel_mm=voxel_mm,
        vectors=vectors,
        target_mm=o.numbers(target, "--target"),
        roi_radius_mm=roi_radius_mm,
        space=space,
        warp=warp,
        registration=registration,
        mask=mask or None,
        labels=label or (),
        sphere=sphere or (),
        snap=snap,
        on=on,
        union=r.shapes(union, "--union"),
        intersection=r.shapes(intersection, "--intersection"),
        difference=r.shapes(difference, "--difference"),
        largest_cluster=r.cluster_keys(largest_cluster, space, sphere),
        trust=o.checks(trust),
    )
    if as_json:
        print_json({"poses": answered})
