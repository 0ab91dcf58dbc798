"""The command that shows the field live in a browser."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli import regions as r
from hpcfield.errors import InputError
from hpcfield.options.search import SearchOptions
from hpcfield.options.viewer import ViewerOptions

app = Typer()
_VIEWER = ViewerOptions.defaults()
_SEARCH = SearchOptions.defaults()
_PLACING = "Placing the coil"
_TRACKER = "Tracker"


@app.command(
    rich_help_panel=o.ONE_HEAD,
    epilog=o.example("view basis.zarr --coil figure8 --target=-35,-16,44"),
)
@r.with_region_flags
def view(
    basis: o.Basis,
    coil: o.Coil,
    port: Annotated[int, o.flag(ViewerOptions, "port")] = _VIEWER.port,
    didt_a_per_us: Annotated[float | None, o.flag(ViewerOptions, "didt_a_per_us")] = None,
    poses: Annotated[
        Path | None,
        Option(help="Offer the poses of this table or navigator's file, and start at the first."),
    ] = None,
    image: Annotated[
        Path | None,
        Option(help="The T1 that ANT's files and some of Brainsight's refer to."),
    ] = None,
    tracker: Annotated[
        str | None, o.flag(ViewerOptions, "tracker", panel=_TRACKER, metavar="HOST:PORT")
    ] = None,
    device: Annotated[str | None, o.flag(ViewerOptions, "device", panel=_TRACKER)] = None,
    *,
    region_flags: r.RegionFlags,
    region: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=SHAPE",
            help="Measure a further region, as in DLPFC=-38,44,26,10 (centre and radius) or "
            f"M1=atlas.nii.gz:4. --space and --on apply to it too. {o.REPEATABLE}",
            rich_help_panel=r.PANEL,
        ),
    ] = None,
    search_radius_mm: Annotated[
        float, o.flag(SearchOptions, "search_radius_mm", panel=_PLACING)
    ] = _SEARCH.search_radius_mm,
    distance_mm: Annotated[
        float, o.flag(SearchOptions, "distance_mm", panel=_PLACING)
    ] = _SEARCH.distance_mm,
    hair_mm: Annotated[float, o.flag(SearchOptions, "hair_mm", panel=_PLACING)] = _SEARCH.hair_mm,
    trust: o.TrustedChecks = None,
) -> None:
    """Move the coil in a browser, and see the field on the cortex at once.

    The command prints the address of a page. There you can drag the coil, turn its handle, set the
    intensity, read the field in your regions, jump to the optimum, and save the pose as a table or
    for Localite, Brainsight or ANT. The page is served on 127.0.0.1 only, and only with the token
    in that address.
    """
    hpcfield.view(
        basis,
        coil=coil,
        port=port,
        didt_a_per_us=didt_a_per_us,
        poses=poses,
        tracker=tracker,
        device=device,
        **region_flags.as_arguments(),
        regions=_regions(region, region_flags),
        search_radius_mm=search_radius_mm,
        distance_mm=distance_mm,
        hair_mm=hair_mm,
        image=image,
        trust=o.checks(trust),
    )


def _regions(texts: list[str] | None, region_flags: r.RegionFlags) -> list[dict[str, Any]]:
    """Parse the arguments of --region."""
    named = o.pairs(texts, "--region", "DLPFC=-38,44,26,10")
    if "" in named:
        raise InputError("--region: a name must stand before '=', as in DLPFC=-38,44,26,10.")
    shapes = region_flags.shapes(list(named.values()), "--region")
    on = region_flags.on
    return [{"name": name, "on": on, **shape} for name, shape in zip(named, shapes, strict=True)]
