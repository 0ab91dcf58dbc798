"""The `hpcfield` program, and its exit status: 0 done, 2 bad input, 1 any other failure."""

import atexit
import gc
import io
import re
import signal
import sys
import warnings
from typing import Annotated, Any

from typer import Exit, Option, Typer

from hpcfield.cli import (
    checking,
    currents,
    fields,
    lab,
    mapping,
    single_pose,
    studies,
    targeting,
    viewing,
)
from hpcfield.cli.printing import print_json
from hpcfield.errors import ComputeError, InputError, ResultWarning
from hpcfield.version import __version__

app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for part in (studies, checking, fields, targeting, mapping, single_pose, currents, lab, viewing):
    app.add_typer(part.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hpcfield {__version__}")
        raise Exit


@app.callback()
def _program(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Compute the electric fields of transcranial magnetic stimulation (TMS).

    Start with `hpcfield demo`. `hpcfield COMMAND --help` describes a command
    and gives an example.
    """


def _refuse_spaced_numbers(words: list[str]) -> None:
    """The parser would take `--target -35 -16 44` for the unknown option -1."""
    for flag, *values in zip(words, words[1:], words[2:], words[3:], strict=False):
        if flag.startswith("--") and all(re.fullmatch(r"-?\d+\.?\d*,?", v) for v in values):
            joined = ",".join(value.rstrip(",") for value in values)
            raise InputError(f"{flag}: write its numbers without spaces, as in {flag}={joined}.")


def main() -> None:
    """Run the command line, and print hpcfield's own errors and warnings without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # batch jobs often run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    # Collecting garbage among the libraries' objects, on import and at exit, costs a second.
    gc.set_threshold(500_000)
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
        _refuse_spaced_numbers(sys.argv[1:])
        app(prog_name="hpcfield")
    except (InputError, ComputeError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        if "--json" in sys.argv:
            print_json({"error": str(error)})
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        signal.signal(signal.SIGTERM, before)
