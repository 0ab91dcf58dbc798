"""The `hpcfield` program, and its exit status: 0 done, 2 bad input, 1 any other failure."""

import atexit
import gc
import io
import signal
import sys
import warnings
from typing import Annotated, Any

from typer import Exit, Option, Typer

from hpcfield.cli import currents, fields, lab, studies, targeting
from hpcfield.cli.printing import print_json
from hpcfield.errors import ComputeError, InputError, ResultWarning
from hpcfield.version import __version__

app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for part in (studies, fields, targeting, currents, lab):
    app.add_typer(part.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hpcfield {__version__}")
        raise Exit


@app.callback()
def _program(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Electric fields of transcranial magnetic stimulation for whole cohorts."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # batch jobs often run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    # Collecting garbage among the libraries' objects, on import and at exit, costs a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **named: Any) -> None:
        if category is ResultWarning:
            print(f"Warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *args, **named)

    warnings.showwarning = show
    # SLURM ends jobs with SIGTERM. Unwinding cancels the workers and removes their keys.
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="hpcfield")
    except (InputError, ComputeError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        if "--json" in sys.argv:
            print_json({"error": str(error)})
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        signal.signal(signal.SIGTERM, before)
