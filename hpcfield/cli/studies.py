"""Commands for whole studies."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import hpcfield
from hpcfield.cli import options as o
from hpcfield.cli.printing import print_json, print_plan, print_status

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
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Only every N-th subject from the I-th on.")
    ] = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Run a study, or resume it."""
    first, _, stride = (shard or "1/1").partition("/")
    if not (first.isdecimal() and stride.isdecimal()):
        raise hpcfield.InputError(f"--shard {shard}: write two whole numbers, as in 3/20.")
    where = o.where(cluster, workers, threads)
    print_status(hpcfield.run(study, cluster=where, shard=(int(first), int(stride))), as_json)


@app.command(rich_help_panel=_PANEL)
def submit(
    study: o.Study,
    cluster: Annotated[Path, Option(help='A cluster file with kind = "slurm".')],
    dry_run: Annotated[bool, Option("--dry-run", help="Print the job scripts only.")] = False,
    as_json: o.Json = False,
) -> None:
    """Queue a study on SLURM, and return at once."""
    done = hpcfield.submit(study, cluster=cluster, dry_run=dry_run)
    if as_json:
        print_json(asdict(done))
    elif dry_run:
        print("\n".join(done.scripts), end="")
    else:
        print(f"Submitted job {' and then '.join(done.jobs)}. The logs will be in {done.logs}.")
        print("You can log out. `hpcfield status` on the output folder shows how far it has come.")


@app.command(rich_help_panel=_PANEL)
def init(
    folder: Annotated[Path, Argument(help="Where to put them.")], as_json: o.Json = False
) -> None:
    """Write example studies, cluster files and job scripts. No file is overwritten."""
    written = hpcfield.init(folder)
    if as_json:
        print_json({"written": written})
    else:
        print("\n".join(map(str, written)) or f"{folder} has them all already.")


@app.command(rich_help_panel=_PANEL)
def status(
    folder: o.Folder,
    every_store: Annotated[
        bool, Option("--all", help="Give each store a row, however many there are.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Show how far the stores have come, and why any failed."""
    print_status(hpcfield.status(folder), as_json, every_store=every_store)


@app.command(rich_help_panel=_PANEL)
def report(
    folder: Annotated[Path, Argument(help="A study's output folder.")], as_json: o.Json = False
) -> None:
    """Write summary.csv and report.html again, from the stores as they stand."""
    path = hpcfield.write_report(folder)
    if as_json:
        print_json({"report": path})
    else:
        print(path)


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
