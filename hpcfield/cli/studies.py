"""Commands for whole studies."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli.printing import print_plan, print_status

app = Typer()
_PANEL = "Studies"


@app.command(rich_help_panel=_PANEL)
def demo(
    out: Annotated[Path, Option(help="The folder for the study and its results.")] = Path("demo"),
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Run a whole study on built-in phantom heads, which are not anatomy."""
    print_status(hpcfield.demo(out, cluster=o.where(cluster, workers, threads)), as_json)


@app.command(rich_help_panel=_PANEL)
def plan(
    study: o.Study,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Estimate a study's tasks, memory, disk and time, without running it."""
    print_plan(hpcfield.plan(study, cluster=o.where(cluster, workers, threads)), as_json)


@app.command(rich_help_panel=_PANEL)
def run(
    study: o.Study,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Run a study, or resume it."""
    print_status(hpcfield.run(study, cluster=o.where(cluster, workers, threads)), as_json)


@app.command(rich_help_panel=_PANEL)
def status(folder: o.Folder, as_json: o.Json = False) -> None:
    """Show how far each store has come, and why any failed."""
    print_status(hpcfield.status(folder), as_json)


@app.command(rich_help_panel=_PANEL)
def verify(
    folder: o.Folder,
    repair: Annotated[bool, Option("--repair", help="Recompute what is damaged.")] = False,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Check every file against its checksum. Exits with 1 unless all is complete and sound."""
    found = hpcfield.verify(folder, repair=repair, cluster=o.where(cluster, workers, threads))
    print_status(found, as_json)
    if not found.complete:
        raise Exit(1)
