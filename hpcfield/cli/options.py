"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hpcfield.errors import InputError
from hpcfield.options.accuracy import AccuracyOptions
from hpcfield.options.bases import BasisOptions
from hpcfield.options.heads import SolverOptions
from hpcfield.options.settings import Settings
from hpcfield.options.trust import Trust

_ERROR = "Numerical error"
_WHERE = "Where to run"

ACCURACY = AccuracyOptions.defaults()
SOLVER = SolverOptions.defaults()


def flag(
    table: type[Settings],
    name: str,
    *spellings: str,
    panel: str | None = None,
    metavar: str | None = None,
    repeatable: bool = False,
    state_default: bool = False,
) -> Any:
    """Make the flag of an option, with the option's own help text.

    `state_default` shows the option's default for a flag that tells whether it was given.
    """
    field = table.model_fields[name]
    text = field.description or ""
    if repeatable:
        text += " It may be repeated."
    default = str(field.default).strip("()") if state_default else True
    return Option(
        *spellings, help=text, rich_help_panel=panel, metavar=metavar, show_default=default
    )


Head = Annotated[
    str,
    Argument(
        help="A .msh, an m2m folder, labels, a .toml of surfaces, fsaverage, sphere or phantom-N."
    ),
]
Study = Annotated[Path, Argument(help="The study file (TOML).")]
Folder = Annotated[Path, Argument(help="A study's output folder, or one store.")]
Coil = Annotated[str, Option(help="A coil file, or figure8, circular or double-cone.")]
Poses = Annotated[Path, Option(help="A CSV of poses, or a navigator's file.")]
Cap = Annotated[Path | None, Option(help="EEG positions, if the m2m folder has none.")]
Points = Annotated[
    Path | None,
    Option(help="CSV with x_mm,y_mm,z_mm, or cortex, inside:1+2, outside:1+2, between:1,1+2."),
]
Out = Annotated[Path, Option(help="The Zarr store to write, or to resume.")]
Solver = Annotated[str, flag(SolverOptions, "solver")]
SolverOption = Annotated[
    list[str] | None, flag(SolverOptions, "solver_options", metavar="KEY=VALUE", repeatable=True)
]
Accuracy = Annotated[float | None, flag(AccuracyOptions, "accuracy", panel=_ERROR)]
RefinementGb = Annotated[float, flag(AccuracyOptions, "refinement_gb", panel=_ERROR)]
EstimateError = Annotated[bool, flag(AccuracyOptions, "estimate_error", panel=_ERROR)]
Conductivity = Annotated[
    list[str] | None,
    Option(metavar="TISSUE=S/M", help="By tag or name, as in 4=0.02 or csf=1.79. Repeatable."),
]
Anisotropy = Annotated[str | None, Option(help="Map diffusion tensors by vn, dir or mc.")]
Tensor = Annotated[Path | None, Option(help="Their file, if the m2m folder has none.")]
TrustedChecks = Annotated[list[str] | None, flag(Trust, "trust", metavar="CHECK", repeatable=True)]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
Seed = Annotated[int, flag(BasisOptions, "seed")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
ClusterFile = Annotated[Path | None, Option(help="A cluster file (TOML).", rich_help_panel=_WHERE)]
Workers = Annotated[int | None, Option(help="Local worker processes.", rich_help_panel=_WHERE)]
Threads = Annotated[int | None, Option(help="Threads per local worker.", rich_help_panel=_WHERE)]


def where(cluster: Path | None, workers: int | None, threads: int | None) -> Path | dict[str, Any]:
    """Return the cluster file, or else the keys of a local cluster."""
    if cluster and (workers, threads) != (None, None):
        raise InputError("--cluster excludes --workers and --threads. Set those in the file.")
    return cluster or {"workers": workers, "threads": threads}


def pairs(given: list[str] | None, name: str, example: str) -> dict[str, str]:
    """KEY=VALUE arguments."""
    table: dict[str, str] = {}
    for pair in given or []:
        key, _, value = pair.partition("=")
        if not value:
            raise InputError(f"{name} {pair}: a value must follow '=', as in {example}.")
        if key in table:
            raise InputError(f"{name} names '{key}' twice. Remove one of them.")
        table[key] = value
    return table


def checks(given: list[str] | None) -> list[str]:
    """Parse the arguments of --trust, each of which may list several checks."""
    return [name.strip() for names in given or [] for name in names.split(",")]


def conductivities(given: list[str] | None) -> dict[str, float]:
    """Parse the arguments of --conductivity."""
    table = pairs(given, "--conductivity", "csf=1.79")
    try:
        return {tissue: float(value) for tissue, value in table.items()}
    except ValueError as error:
        raise InputError(f"--conductivity: {error}. Give S/m, as in csf=1.79.") from None


def solver_options(given: list[str] | None) -> dict[str, Any]:
    """Parse the arguments of --solver-option."""
    table = pairs(given, "--solver-option", "tolerance=1e-4")
    return {key: value.split(",") if "," in value else value for key, value in table.items()}


def numbers(text: str | None, name: str, example: str = "-35,-16,44") -> list[float] | None:
    """As many numbers, separated by commas, as the example has."""
    if text is None:
        return None
    try:
        values = [float(part) for part in text.strip("()[] ").replace("−", "-").split(",")]
    except ValueError:
        values = []
    if len(values) != example.count(",") + 1:
        raise InputError(f"{name}={text}: write it with commas, as in {name}={example}.")
    return values
