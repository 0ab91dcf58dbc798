"""A study's summary and report."""

from pathlib import Path

from hpcfield.api.common import PathLike, output
from hpcfield.report.results import Mapper, gather
from hpcfield.report.summary import row_of, summary_csv
from hpcfield.store.atomic import write_atomically


def write_report(folder: PathLike) -> Path:
    """Write summary.csv and report.html from the stores in a study's folder, as `run` does."""
    return write_into(output(folder), map)


def write_into(out: Path, mapped: Mapper) -> Path:
    from hpcfield.report.page import page  # Matplotlib is slow to import

    results = gather(out)
    write_atomically(out / "summary.csv", summary_csv([row_of(case) for case in results.cases]))
    write_atomically(out / "report.html", page(results, mapped))
    return out / "report.html"
