"""A study's summary and report."""

import re
from dataclasses import asdict
from pathlib import Path

from hpcfield.api.common import PathLike, output
from hpcfield.engine.pool import Mapper
from hpcfield.errors import InputError, warn_of
from hpcfield.jobs.atlas import AtlasJob
from hpcfield.jobs.group_atlas import GroupAtlasJob
from hpcfield.jobs.motor_map import MotorMapJob
from hpcfield.jobs.stimulation import StimulationJob
from hpcfield.options.inputs import json_checksum
from hpcfield.report.atlas import ATLAS_FILE, GROUP_ATLAS_FILE
from hpcfield.report.comparison import COMPARISON_FILE
from hpcfield.report.gathering import gather
from hpcfield.report.measures import MEASURES_FILE
from hpcfield.report.motor_map import MOTOR_MAPS_FILE
from hpcfield.report.page import page
from hpcfield.report.results import MANIFEST, Manifest
from hpcfield.report.summary import summary_csv
from hpcfield.store import records
from hpcfield.store.atomic import write_atomically
from hpcfield.store.layout import METADATA
from hpcfield.study.stages import STAGES
from hpcfield.study.study import Study
from hpcfield.version import __version__

_START_BYTES = 2000
# How each file begins that hpcfield writes beside a study's stores, in every release.
_OWN_STARTS = {
    MANIFEST: re.compile(rb'\{\s*"format_version": \d+,\s*"participants"'),
    "summary.csv": re.compile(rb"participant_id,target,status\b"),
    MEASURES_FILE: re.compile(rb"participant_id,stimulation,region,status\b"),
    COMPARISON_FILE: re.compile(rb"region,measure,first,second\b"),
    ATLAS_FILE: re.compile(rb"participant_id,name,status\b"),
    GROUP_ATLAS_FILE: re.compile(rb"name,nasion_inion,left_right,midline_deg,mean_value"),
    MOTOR_MAPS_FILE: re.compile(rb"participant_id,status,pulses\b"),
    "report.html": re.compile(rb"<!DOCTYPE html>.*content=\"default-src 'none'", re.DOTALL),
}
_TABLES = {
    StimulationJob.kind: (MEASURES_FILE, COMPARISON_FILE),
    AtlasJob.kind: (ATLAS_FILE,),
    GroupAtlasJob.kind: (GROUP_ATLAS_FILE,),
    MotorMapJob.kind: (MOTOR_MAPS_FILE,),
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
    """Write the tables and the report into an output folder. `mapper` draws the figures."""
    results = gather(out, STAGES)
    refuse_foreign_files(out, results.manifest)
    if results.manifest.targets:
        write_atomically(out / "summary.csv", summary_csv(results))
    for stage in results.stages:
        for name, content in stage.chapter.tables(results).items():
            write_atomically(out / name, content)
    write_atomically(out / "report.html", page(results, mapper))
    return out / "report.html"


def update_report(study: Study, mapper: Mapper) -> None:
    """Write the manifest, the tables and the report, unless they are those of these stores."""
    out = study.out
    manifest = study.manifest
    source = study.path.name
    inputs = [source, _stamp_of_stores(out, manifest)]
    if Manifest.entry_in(out, "reported") == json_checksum([inputs, _stamp_of_reports(out)]):
        return
    manifest.write(out, study=source)
    write_into(out, mapper)
    manifest.write(out, study=source, reported=json_checksum([inputs, _stamp_of_reports(out)]))


def warn_of_other_study(study: Study) -> None:
    """Warn if the output folder holds the results of another study file that lies beside this."""
    other = Manifest.entry_in(study.out, "study")
    if other and other != study.path.name and (study.path.parent / other).is_file():
        text = (
            f"{study.out}: this holds the results of {other}. Running {study.path.name} replaces "
            "its tables, its report and any stores that differ. To keep them, give each study its "
            "own `out`."
        )
        warn_of([text])


def _stamp_of_stores(out: Path, manifest: Manifest) -> str:
    """Sum up the times of all that a report rests on. A task's record changes with its files."""
    paths = []
    for folder in (out, *(out / name for name in manifest.participants)):
        for path in sorted(folder.glob("*.zarr*")):
            paths += [path / METADATA, path / records.FOLDER] if path.is_dir() else [path]
    return json_checksum([__version__, asdict(manifest), [_stamp_of(path) for path in paths]])


def _stamp_of_reports(out: Path) -> list[object]:
    return [_stamp_of(out / name) for name in _OWN_STARTS if name != MANIFEST]


def _stamp_of(path: Path) -> object:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return [str(path), status.st_ino, status.st_size, status.st_mtime_ns]


def refuse_foreign_files(out: Path, manifest: Manifest) -> None:
    """Refuse an output folder in which a table or the report would replace a user's file."""
    names = [MANIFEST, "report.html"]
    if manifest.targets:
        names.append("summary.csv")
    names += [name for kind in manifest.stages for name in _TABLES.get(kind, ())]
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
