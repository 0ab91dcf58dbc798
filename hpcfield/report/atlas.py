"""The report of the best poses for all parcels of an atlas: each person's, and the group's."""

from dataclasses import asdict

import numpy as np

from hpcfield.engine.pool import Mapper
from hpcfield.formats.result_table import rows_csv
from hpcfield.jobs.atlas import AtlasJob
from hpcfield.jobs.group_atlas import WINDOW_MM, GroupAtlasJob
from hpcfield.model.atlases import atlas_rows
from hpcfield.report.group import rule_in_words
from hpcfield.report.markup import drawn, render
from hpcfield.report.methods import sentences_for
from hpcfield.report.results import Case, Chapter, Results, Row, Section
from hpcfield.targeting.atlas_results import AtlasResult, GroupAtlasResult, ParcelPose

ATLAS_FILE = "atlas.csv"
GROUP_ATLAS_FILE = "group_atlas.csv"


def _sections(results: Results, _mapper: Mapper) -> list[Section]:
    cases = results.subjects_with(AtlasJob)
    if not cases:
        return []
    from hpcfield.report.mapping_figures import parcel_poses

    by_name: dict[str, list[ParcelPose]] = {}
    for case in cases:
        for parcel in case.result(AtlasResult).parcels:
            by_name.setdefault(parcel.name, []).append(parcel)
    first = cases[0].result(AtlasResult).parcels
    html = render(
        "atlas.html",
        rows=[_over_people(poses) for poses in by_name.values()],
        wanted=first[0].dose.wanted_v_per_m,
        pictured=cases[0].participant,
        figure=drawn(parcel_poses, first, [each.value for each in first], "V/m at 1 A/µs"),
    )
    return [Section("Atlas", html)]


def _over_people(poses: list[ParcelPose]) -> Row:
    """Sum up the participants' best poses for one parcel."""
    values = [pose.value for pose in poses]
    electrodes = [pose.electrode for pose in poses]
    doses = np.array(
        [(pose.dose.didt_a_per_us, pose.dose.percent_of_output) for pose in poses], float
    )
    didt, percent = np.median(doses, axis=0).tolist()
    return {
        "name": poses[0].name,
        "count": len(poses),
        "value": float(np.median(values)),
        "range": [min(values), max(values)],
        "didt": didt,
        "percent": percent,
        "electrode": max(electrodes, key=electrodes.count),
        "on_edge": sum(pose.on_edge for pose in poses),
    }


def _sentence(case: Case) -> str:
    job = case.job(AtlasJob)
    return (
        "For each parcel of an atlas, the magnitude of the mean field was maximised over the scalp "
        f"above nasion, ears and inion, in steps of {job.step_mm:g} mm and {job.step_deg:g}°, with "
        "the fields of a precomputed basis."
    )


def _tables(results: Results) -> dict[str, bytes]:
    rows: list[Row] = []
    for case in results.subjects:
        start = {"participant_id": case.participant, "name": None}
        if case.has(AtlasJob):
            start["status"] = "complete"
            rows += [start | row for row in atlas_rows(case.result(AtlasResult))]
        else:
            rows.append(start | {"status": case.problem or "unfinished"})
    return {ATLAS_FILE: rows_csv(rows)}


def _group_sections(results: Results, _mapper: Mapper) -> list[Section]:
    if not results.has(GroupAtlasJob):
        return []
    from hpcfield.report.mapping_figures import parcel_poses

    parcels = results.result(GroupAtlasResult).parcels
    losses = [100 * parcel.mean_loss for parcel in parcels]
    html = render(
        "group_atlas.html",
        parcels=parcels,
        count=len(results.job(GroupAtlasJob).members.participants),
        figure=drawn(parcel_poses, parcels, losses, "mean loss (%)"),
    )
    return [Section("Best common placement for each parcel", html)]


def _group_methods(results: Results) -> list[str]:
    if not results.has(GroupAtlasJob):
        return []
    return [
        f"Each parcel's common placement maximised {rule_in_words(results.job(GroupAtlasJob))}, "
        f"within {WINDOW_MM} mm of the median of their own best sites."
    ]


def _group_tables(results: Results) -> dict[str, bytes]:
    if not results.has(GroupAtlasJob):
        return {}
    parcels = results.result(GroupAtlasResult).parcels
    return {GROUP_ATLAS_FILE: rows_csv([asdict(parcel) for parcel in parcels])}


CHAPTER = Chapter(
    sections=_sections,
    methods=lambda results: sentences_for(results.subjects_with(AtlasJob), _sentence),
    tables=_tables,
)
GROUP_CHAPTER = Chapter(sections=_group_sections, methods=_group_methods, tables=_group_tables)
