"""A study's summary and report."""

from pathlib import Path

from hpcfield.api.common import PathLike, output
from hpcfield.report.page import page
from hpcfield.report.results import Mapper, gather
from hpcfield.report.summary import summary_csv
from hpcfield.store.atomic import write_atomically
from hpcfield.study.stages import STAGES


def write_report(folder: PathLike) -> Path:
    """Write summary.csv and report.html from the stores as they stand, as `run` does at its end.

    Parameters
    ----------
    folder : path
        The output folder of a study with targets.

    Returns
    -------
    Path
        The report.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    return write_into(output(folder), map)


def write_into(out: Path, mapper: Mapper) -> Path:
    """Write both files into a study's output folder, with the figures drawn through `mapper`."""
    results = gather(out, STAGES)
    write_atomically(out / "summary.csv", summary_csv(results))
    write_atomically(out / "report.html", page(results, mapper))
    return out / "report.html"
