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


@app.command(rich_help_panel=_PANEL, epilog=o.example("demo --out demo"))
def demo(
    out: Annotated[Path, Option(help="The folder for the study and its results.")] = Path("demo"),
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Run a whole study on built-in heads.

    This needs no file of your own. It writes the study file and its results,
    which include a report.
    """
    print_status(hpcfield.demo(out, cluster=o.where(cluster, workers, threads)), as_json)


@app.command(rich_help_panel=_PANEL, epilog=o.example("plan study.toml"))
def plan(
    study: o.Study,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Estimate a study's tasks, memory, disk and time, without running it.

    It also says which stores a run would replace, and why.
    """
    print_plan(hpcfield.plan(study, cluster=o.where(cluster, workers, threads)), as_json)


@app.command(rich_help_panel=_PANEL, epilog=o.example("run study.toml --workers 2"))
def run(
    study: o.Study,
    shard: Annotated[
        str | None,
        Option(
            metavar="I/N",
            help="Run only every N-th participant, starting from the I-th. The group and the "
            "report are left to a later run.",
        ),
    ] = None,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Run a study, or resume it.

    Only what is missing or out of date is computed. If a participant fails, the
    others are still finished.
    """
    first, _, stride = (shard or "1/1").partition("/")
    if not (first.isdecimal() and stride.isdecimal()):
        raise hpcfield.InputError(f"--shard {shard}: write two whole numbers, as in 3/20.")
    where = o.where(cluster, workers, threads)
    print_status(hpcfield.run(study, cluster=where, shard=(int(first), int(stride))), as_json)


@app.command(
    rich_help_panel=_PANEL,
    epilog=o.example("submit study.toml --cluster cluster_configs/slurm.toml"),
)
def submit(
    study: o.Study,
    cluster: Annotated[
        Path, Option(help='The cluster file, in TOML. It must have kind = "slurm".')
    ],
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the job scripts, and submit nothing.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Queue a study on SLURM, and return at once.

    Submit it again to resume. `hpcfield status` shows how far it has come.
    """
    done = hpcfield.submit(study, cluster=cluster, dry_run=dry_run)
    if as_json:
        print_json(asdict(done))
    elif dry_run:
        print("\n".join(done.scripts), end="")
    else:
        print(f"Submitted job {' and then '.join(done.jobs)}. The logs will be in {done.logs}.")
        print("You can log out. `hpcfield status` on the output folder shows how far it has come.")


@app.command(rich_help_panel=_PANEL, epilog=o.example("init my_study"))
def init(
    folder: Annotated[Path, Argument(help="The folder into which the examples are written.")],
    as_json: o.Json = False,
) -> None:
    """Write example studies, cluster files and job scripts.

    No file that exists is overwritten.
    """
    written = hpcfield.init(folder)
    if as_json:
        print_json({"written": written})
    else:
        print("\n".join(map(str, written)) or f"{folder} has them all already.")


@app.command(rich_help_panel=_PANEL, epilog=o.example("status results"))
def status(
    folder: o.Folder,
    every_store: Annotated[
        bool, Option("--all", help="Give each store a row, however many there are.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Show how far the stores have come, and why any failed.

    During a run it also gives the number of workers and the time that is left.
    """
    print_status(hpcfield.status(folder), as_json, every_store=every_store)


@app.command(rich_help_panel=_PANEL, epilog=o.example("report results"))
def report(
    folder: Annotated[Path, Argument(help="The output folder of a study.")], as_json: o.Json = False
) -> None:
    """Write a study's tables and report again, from its stores.

    This also works while a run is under way.
    """
    path = hpcfield.write_report(folder)
    if as_json:
        print_json({"report": path})
    else:
        print(path)


@app.command(rich_help_panel=_PANEL, epilog=o.example("verify results --repair"))
def verify(
    folder: o.Folder,
    repair: Annotated[bool, Option("--repair", help="Compute again what is damaged.")] = False,
    cluster: o.ClusterFile = None,
    workers: o.Workers = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Compare every file of the stores with its checksum.

    The exit status is 1 unless every store is complete and undamaged.
    """
    found = hpcfield.verify(folder, repair=repair, cluster=o.where(cluster, workers, threads))
    print_status(found, as_json)
    if not found.complete:
        raise Exit(1)
