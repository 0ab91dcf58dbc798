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
_SOLVING = "The head and its solver"

ONE_HEAD = "One head"  # the panel of the commands that work on one
REPEATABLE = "Repeat the flag to give several."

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
    remark: str | None = None,
) -> Any:
    """Make the flag of an option, with the option's own help text.

    `state_default` shows the option's default for a flag whose own default is None. `remark` is a
    further sentence that holds only on the command line, or only for one command.
    """
    field = table.model_fields[name]
    text = field.description or ""
    if remark:
        text += f" {remark}"
    if repeatable:
        text += f" {REPEATABLE}"
    default = str(field.default).strip("()") if state_default else True
    return Option(
        *spellings, help=text, rich_help_panel=panel, metavar=metavar, show_default=default
    )


def example(arguments: str) -> str:
    """Make the end of a command's help, from the words that follow `hpcfield`."""
    return f"Example:\n\nhpcfield {arguments}"


Head = Annotated[
    str,
    Argument(
        help="The head. Give a .msh file, a SimNIBS folder (m2m), a volume of tissue labels "
        "or a .toml file of surfaces. The built-in heads are fsaverage, fsaverage-N, "
        "sphere and phantom-N, where N is a number."
    ),
]
Basis = Annotated[Path, Argument(help="The store that `hpcfield basis` wrote.")]
HeadOrBasis = Annotated[
    str,
    Argument(
        help="The head, as for `hpcfield simulate`, or the store of a basis. With a basis, "
        "nothing is solved."
    ),
]
Study = Annotated[Path, Argument(help="The study file, in TOML.")]
Folder = Annotated[Path, Argument(help="The output folder of a study, or one store.")]
Coil = Annotated[
    str,
    Option(
        help="The coil's file, or the name of a built-in coil: figure8, circular, "
        "double-cone or five-coil."
    ),
]
Poses = Annotated[
    Path, Option(help="The poses of the coil, in a poses table or a navigator's file.")
]
Cap = Annotated[
    Path | None,
    Option(
        help="A file with the positions of the EEG electrodes and the landmarks. By default "
        "it is that of the head's SimNIBS folder."
    ),
]
Points = Annotated[
    Path | None,
    Option(
        help="The points at which the result is given. Give a table of x_mm, y_mm and z_mm, "
        "or name a part of the head: cortex, elements, inside:1+2, outside:1+2 or "
        "between:1,1+2, where the numbers are tissues. By default the points are the "
        "head's central surface, or else even samples of grey matter."
    ),
]
Out = Annotated[
    Path, Option(help="The Zarr store to write. If it is unfinished, the command resumes it.")
]
Solver = Annotated[str, flag(SolverOptions, "solver", panel=_SOLVING)]
SolverOption = Annotated[
    list[str] | None,
    flag(SolverOptions, "solver_options", panel=_SOLVING, metavar="KEY=VALUE", repeatable=True),
]
Accuracy = Annotated[float | None, flag(AccuracyOptions, "accuracy", panel=_ERROR)]
RefinementGb = Annotated[float, flag(AccuracyOptions, "refinement_gb", panel=_ERROR)]
EstimateError = Annotated[bool, flag(AccuracyOptions, "estimate_error", panel=_ERROR)]
Conductivity = Annotated[
    list[str] | None,
    Option(
        metavar="TISSUE=S/M",
        help="The conductivity in S/m of a tissue, by its tag or name, as in 4=0.02 or csf=1.79. "
        + REPEATABLE,
        rich_help_panel=_SOLVING,
    ),
]
Anisotropy = Annotated[
    str | None,
    Option(
        help="How diffusion tensors become conductivities: vn (volume-normalised), dir "
        "(direct) or mc (mean conductivity). By default all tissues are isotropic.",
        rich_help_panel=_SOLVING,
    ),
]
Tensor = Annotated[
    Path | None,
    Option(
        help="The NIfTI file of the diffusion tensors. By default it is that of the head's "
        "SimNIBS folder.",
        rich_help_panel=_SOLVING,
    ),
]
TrustedChecks = Annotated[list[str] | None, flag(Trust, "trust", metavar="CHECK", repeatable=True)]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
Seed = Annotated[int, flag(BasisOptions, "seed")]
Json = Annotated[
    bool, Option("--json", help="Print the result as one JSON object on standard output.")
]
ClusterFile = Annotated[
    Path | None,
    Option(
        help="The cluster file, in TOML. By default the work runs on this machine.",
        rich_help_panel=_WHERE,
    ),
]
Workers = Annotated[
    int | None,
    Option(
        help="The number of worker processes on this machine. By default it follows from the "
        "cores and the memory.",
        rich_help_panel=_WHERE,
    ),
]
Threads = Annotated[
    int | None,
    Option(
        help="The number of threads of each worker on this machine. By default the workers "
        "share the cores.",
        rich_help_panel=_WHERE,
    ),
]


def where(cluster: Path | None, workers: int | None, threads: int | None) -> Path | dict[str, Any]:
    """Return the cluster file, or else the keys of a local cluster."""
    if cluster and (workers, threads) != (None, None):
        raise InputError("--cluster excludes --workers and --threads. Set those in the file.")
    return cluster or {"workers": workers, "threads": threads}


def pairs(given: list[str] | None, name: str, sample: str) -> dict[str, str]:
    """Parse the KEY=VALUE arguments of the flag `name`."""
    table: dict[str, str] = {}
    for pair in given or []:
        key, _, value = pair.partition("=")
        if not value:
            raise InputError(f"{name} {pair}: a value must follow '=', as in {sample}.")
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


def numbers(text: str | None, name: str, sample: str = "-35,-16,44") -> list[float] | None:
    """Parse as many numbers, separated by commas, as the sample has."""
    if text is None:
        return None
    try:
        values = [float(part) for part in text.strip("()[] ").replace("−", "-").split(",")]
    except ValueError:
        values = []
    if len(values) != sample.count(",") + 1:
        raise InputError(f"{name}={text}: write it with commas, as in {name}={sample}.")
    return values
