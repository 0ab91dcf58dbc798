"""Commands that connect to navigators, viewers and coil files."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli import regions as r
from hpcfield.cli.printing import print_json, print_table
from hpcfield.engine.grouping import counted
from hpcfield.options.lab import ExportOptions, FitOptions, ServerOptions

app = Typer()
_EXPORT = ExportOptions.defaults()
_FIT = FitOptions.defaults()
_SERVER = ServerOptions.defaults()
_PANEL = "Other tools"


@app.command(rich_help_panel=_PANEL, epilog=o.example("poses m1.zarr/best.csv --out targets.txt"))
def poses(
    file: Annotated[
        Path,
        Argument(
            help="The poses to convert, in a poses table or a file of Localite, Brainsight, ANT, "
            "Softaxic or SimNIBS."
        ),
    ],
    out: Annotated[
        Path,
        Option(
            help="The file to write. Its ending gives the format: .csv, .xml (Localite), .txt "
            "(Brainsight) or .mrk (ANT)."
        ),
    ],
    head: Annotated[
        str | None,
        Option(
            help="The head. It is needed for poses that are given as sites on the scalp, or in "
            "MNI space."
        ),
    ] = None,
    cap: o.Cap = None,
    image: Annotated[
        Path | None,
        Option(
            help="The T1 image that the navigator uses. ANT's files and some of Brainsight's "
            "refer to it."
        ),
    ] = None,
    trust: o.TrustedChecks = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Convert poses between tables and navigators' files.

    Use this to take the best pose of a search to your navigator.
    """
    count = hpcfield.convert_poses(
        file, out=out, head=head, cap=cap, image=image, trust=o.checks(trust), overwrite=overwrite
    )
    if as_json:
        print_json({"out": out, "poses": count})
    else:
        print(f"{out}: {counted(count, 'poses')}")


@app.command(rich_help_panel=_PANEL, epilog=o.example("coils figure8 double-cone"))
def coils(
    sources: Annotated[
        list[str] | None,
        Argument(help="The coils' files or names. By default the built-in coils are listed."),
    ] = None,
    as_json: o.Json = False,
) -> None:
    """List and check coils.

    For each coil this prints its largest field 15 mm deep in a sphere of radius
    85 mm, and the further depth at which that field has halved.
    """
    checks = hpcfield.check_coils(sources or ())
    if as_json:
        print_json({"coils": [asdict(check) for check in checks]})
        return
    rows = [["coil", "elements", "casing", "max A/µs", "V/m at 1 A/µs", "halves after"]]
    for check in checks:
        casing = "yes" if check.has_casing else "no"
        limit = f"{check.max_didt_a_per_us:.0f}" if check.max_didt_a_per_us else "unknown"
        peak = f"{check.peak_v_per_m:.3f}"
        depth = f"{check.half_depth_mm:.1f} mm"
        rows.append([check.name, str(check.elements), casing, limit, peak, depth])
    print_table(rows)


@app.command(
    rich_help_panel=_PANEL,
    epilog=o.example("fit-coil head.msh --coil helmet.tcd --out fitted.toml"),
)
def fit_coil(
    head: o.Head,
    coil: o.Coil,
    out: Annotated[
        Path,
        Option(
            help="The .toml file to write, which holds the fitted shape and serves as a coil. "
            "The pose goes to a .csv file beside it."
        ),
    ],
    poses: Annotated[
        Path | None,
        Option(
            help="A file with the one pose to start from. By default the coil starts on top of "
            "the head."
        ),
    ] = None,
    hair_mm: Annotated[float, o.flag(FitOptions, "hair_mm")] = _FIT.hair_mm,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Fit a flexible coil to the scalp.

    The coil is bent within the ranges that its file allows, and moved, until it
    lies as near to the scalp as it can.
    """
    fit = hpcfield.fit_coil(
        head, coil=coil, out=out, poses=poses, hair_mm=hair_mm, overwrite=overwrite
    )
    if as_json:
        print_json(asdict(fit) | {"matrix_mm": fit.matrix_mm.tolist()})
    else:
        print(f"It lies {fit.mean_distance_mm:.1f} mm from the scalp on average.")
        print(f"Use it with --coil {fit.coil} --poses {fit.poses}")


@app.command(
    rich_help_panel=_PANEL,
    epilog=o.example("export e.zarr --pose 0 --quantity normal --out normal.nii.gz"),
)
def export(
    stores: Annotated[
        list[Path],
        Argument(
            help="The store that simulate, sweep or tes wrote. If several are given, their "
            "fields are added."
        ),
    ],
    out: Annotated[
        Path,
        Option(
            help="The file to write. Its ending gives the format: .nii, .nii.gz, .gii, "
            ".func.gii, .vtu, .csv, .npz or .msh."
        ),
    ],
    pose: Annotated[
        str | None,
        Option(
            help="The name of the pose or montage, or its row from 0. It is needed if the store "
            "has several."
        ),
    ] = None,
    quantity: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="The quantity to write: vector, magnitude, normal (positive inwards) or "
            "tangential. A store of tes also has current, current-magnitude and potential. "
            + o.REPEATABLE,
        ),
    ] = None,
    voxel_mm: Annotated[float, o.flag(ExportOptions, "voxel_mm")] = _EXPORT.voxel_mm,
    like: Annotated[
        Path | None,
        Option(help="An image on whose grid, or a surface on whose vertices, the field is given."),
    ] = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Write the field of one pose as a file for other programs.

    By default the file holds the field's magnitude, and also its vector except
    in NIfTI and .func.gii files.
    """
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


@app.command(
    rich_help_panel=_PANEL, epilog=o.example("serve basis.zarr --coil figure8 --didt-a-per-us 80")
)
@r.with_region_flags
def serve(
    basis: o.Basis,
    coil: o.Coil,
    host: Annotated[str, o.flag(ServerOptions, "host")] = _SERVER.host,
    port: Annotated[int, o.flag(ServerOptions, "port")] = _SERVER.port,
    device: Annotated[str | None, o.flag(ServerOptions, "device")] = _SERVER.device,
    didt_a_per_us: Annotated[float, o.flag(ServerOptions, "didt_a_per_us")] = _SERVER.didt_a_per_us,
    voxel_mm: Annotated[float, o.flag(ServerOptions, "voxel_mm")] = _SERVER.voxel_mm,
    vectors: Annotated[
        bool,
        Option(
            "--vectors",
            help="Send the vector E at each point, in place of an image of its magnitude.",
        ),
    ] = False,
    *,
    region_flags: r.RegionFlags,
    trust: o.TrustedChecks = None,
    as_json: o.Json = False,
) -> None:
    """Answer poses with fields over OpenIGTLink, as for 3D Slicer.

    A client sends the coil's pose as a transform, and gets the field from the
    basis at once. The flags of a region keep only the basis's points in that
    region.
    """
    answered = hpcfield.serve(
        basis,
        coil=coil,
        host=host,
        port=port,
        device=device,
        didt_a_per_us=didt_a_per_us,
        voxel_mm=voxel_mm,
        vectors=vectors,
        **region_flags.as_arguments(),
        trust=o.checks(trust),
    )
    if as_json:
        print_json({"poses": answered})
