"""A study's summary and report."""

import re
from pathlib import Path

from hpcfield.api.common import PathLike, output
from hpcfield.errors import InputError
from hpcfield.jobs.stimulation import StimulationJob
from hpcfield.report.comparison import COMPARISON_FILE
from hpcfield.report.measures import MEASURES_FILE
from hpcfield.report.page import page
from hpcfield.report.results import MANIFEST, Manifest, Mapper, gather
from hpcfield.report.summary import summary_csv
from hpcfield.store.atomic import write_atomically
from hpcfield.study.stages import STAGES

_START_BYTES = 2000
# How each file begins that hpcfield writes beside a study's stores, in every release.
_OWN_STARTS = {
    MANIFEST: re.compile(rb'\{\s*"format_version": \d+,\s*"participants"'),
    "summary.csv": re.compile(rb"participant_id,target,status\b"),
    MEASURES_FILE: re.compile(rb"participant_id,stimulation,region,status\b"),
    COMPARISON_FILE: re.compile(rb"region,measure,first,second\b"),
    "report.html": re.compile(rb"<!DOCTYPE html>.*content=\"default-src 'none'", re.DOTALL),
}


def write_report(folder: PathLike) -> Path:
    """Write the tables and report.html from the stores as they stand, as `run` does at its end.

    Parameters
    ----------
    folder : path
        The output folder of a study with targets or stimulations.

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
    """Write those files into a study's output folder, with the figures drawn through `mapper`."""
    results = gather(out, STAGES)
    refuse_foreign_files(out, results.manifest)
    if results.manifest.targets:
        write_atomically(out / "summary.csv", summary_csv(results))
    for stage in results.stages:
        for name, content in stage.chapter.tables(results).items():
            write_atomically(out / name, content)
    write_atomically(out / "report.html", page(results, mapper))
    return out / "report.html"


def refuse_foreign_files(out: Path, manifest: Manifest) -> None:
    """Refuse an output folder in which a table or the report would replace a user's file."""
    names = [MANIFEST, "report.html"]
    if manifest.targets:
        names.append("summary.csv")
    if StimulationJob.kind in manifest.stages:
        names += [MEASURES_FILE, COMPARISON_FILE]
    for name in names:
        path = out / name
        if not path.exists():
            continue
        if path.is_file():
            with path.open("rb") as stream:
                start = stream.read(_START_BYTES)
            if not start or _OWN_STARTS[name].match(start):
                continue
        raise InputError(
            f"{path}: hpcfield did not write this, or it was changed since, and the study would "
            "replace it. Move it away, or give the study another `out`."
        )
