"""The files of a store of stimulations that depend on names and doses, and so on no solve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcfield.analysis.delivered import (
    Delivered,
    InRegion,
    Placed,
    PulseTable,
    StimulationResult,
    drift_columns,
    region_columns,
)
from hpcfield.analysis.drift import DRIFT
from hpcfield.analysis.measures import finite_or_none
from hpcfield.analysis.regional import MEASURES
from hpcfield.arrays import Floats
from hpcfield.formats.result_table import Cell, rows_csv
from hpcfield.model.dosing import PulseDoses, dose_error, find_doses
from hpcfield.options.inputs import json_checksum
from hpcfield.options.stimulations import Statement
from hpcfield.options.uncertainty import PlacementOptions
from hpcfield.store.results import FINDINGS, read_result, result_file
from hpcfield.store.stimulations import StoredPoses
from hpcfield.store.store import Store

PULSES = "pulses.csv"
_STATED_FOR = "stated_for"  # the attribute with the checksum of the names and doses in the files
_PER_PULSE = (
    "mean_v_per_m", "vector_mean_v_per_m", "normal_v_per_m", "absolute_normal_v_per_m",
    "tangential_v_per_m", "p99_v_per_m", "peak_99.9_v_per_m",
)  # fmt: skip


def statement_checksum(statement: Statement) -> str:
    """Return a checksum of a subject's names and doses."""
    return json_checksum(statement.keyed_values())


def write(
    store: Store,
    statement: Statement,
    errors: PlacementOptions | None,
    placed: Sequence[Placed],
    head_figures: StimulationResult,
) -> None:
    """Write the files as part of a task. `head_figures` is a result without stimulations."""
    for name, content in _files(store, statement, errors, placed, head_figures).items():
        store.write_file(name, content)
    store.set_attribute(_STATED_FOR, statement_checksum(statement))


def restate(store: Store, task: str, statement: Statement, errors: PlacementOptions | None) -> None:
    """Write again the files of a finished task, if they are for other names or doses."""
    checksum = statement_checksum(statement)
    if store.attributes.get(_STATED_FOR) == checksum:
        return
    earlier = read_result(store, StimulationResult)
    placed = [each.placed for each in earlier.stimulations.values()]
    files = _files(store, statement, errors, placed, earlier)
    store.set_attribute(_STATED_FOR, None)  # so that the next run completes an interrupted change
    store.rewrite_files(task, files)
    store.set_attribute(_STATED_FOR, checksum)


def _files(
    store: Store,
    statement: Statement,
    errors: PlacementOptions | None,
    placed: Sequence[Placed],
    head_figures: StimulationResult,
) -> dict[str, bytes]:
    table = _pulse_table(store)
    doses = find_doses(statement, table, store.attributes["intensity_units"], placed)
    numerical = np.full((len(doses), len(statement.regions)), np.nan)
    if store.has("numerical_error"):
        numerical = store.read("numerical_error")
    stimulations = {}
    for row, (name, dose) in enumerate(zip(statement.names, doses, strict=True)):
        pulses = table.pulses_of(row)
        regions = region_columns(table, pulses, dose.didt, statement.threshold_v_per_m)
        pairs = zip(regions, numerical[row], strict=True)
        regions = [replace(region, error=finite_or_none(error)) for region, error in pairs]
        if errors:
            _add_errors(regions, dose.didt.mean() * store.read("placement", row), errors)
        stimulations[name] = Delivered(
            placed=placed[row],
            pulses=len(pulses),
            untracked_pulses=table.untracked(row),
            didt_a_per_us=float(dose.didt.mean()),
            percent_of_output=None if dose.percent is None else float(dose.percent.mean()),
            over_output=dose.is_over_output,
            has_own_intensities=dose.is_own,
            drift=drift_columns(table, pulses),
            regions=dict(zip(statement.regions, regions, strict=True)),
            dose_error=finite_or_none(dose_error(statement, row, numerical)),
            matched_v_per_m=dose.matched_v_per_m,
        )
    warnings = [note for dose in doses for note in dose.notes] + list(head_figures.shortfall)
    if head_figures.registration:
        warnings += head_figures.registration.warnings
    result = replace(head_figures, stimulations=stimulations, warnings=tuple(warnings))
    rows = [
        line for row, dose in enumerate(doses) for line in _pulse_rows(table, statement, row, dose)
    ]
    return {FINDINGS: result_file(result), PULSES: rows_csv(rows)}


def _pulse_table(store: Store) -> PulseTable:
    poses = StoredPoses.read(store)
    return PulseTable(
        names=poses.names,
        owners=poses.owners,
        matrices=poses.matrices,
        is_planned=poses.is_planned,
        plans=poses.plans,
        intensities=np.abs(poses.intensities),
        values=store.read("value"),
        shares=store.read("share"),
        extents=store.read("extent"),
        on_surface=store.read("on_surface"),
    )


def _add_errors(regions: Sequence[InRegion], statistics: Floats, errors: PlacementOptions) -> None:
    names = ["mean", "std", *(f"p{100 * level:g}" for level in errors.quantiles)]
    for region, values in zip(regions, statistics.tolist(), strict=True):
        for name, value in zip(names, values, strict=True):
            region.measures[f"placement_{name}_v_per_m"] = value


def _pulse_rows(
    table: PulseTable, statement: Statement, stimulation: int, dose: PulseDoses
) -> list[dict[str, Cell]]:
    """List a row for each pulse and region. An untracked pulse has its rows too, without values."""
    tracked = table.pulses_of(stimulation)
    columns = [MEASURES.index(name) for name in _PER_PULSE]
    values = table.dosed(tracked, dose.didt)[..., columns].tolist()
    percent = np.full(len(tracked), np.nan) if dose.percent is None else dose.percent
    shared = np.column_stack([dose.didt, percent, table.drift_of(tracked)]).tolist()
    places = {row: place for place, row in enumerate(tracked.tolist())}
    rows = []
    delivered = np.flatnonzero((table.owners == stimulation) & ~table.is_planned).tolist()
    for number, pulse in enumerate(delivered, start=1):
        for column, region in enumerate(statement.regions):
            row: dict[str, Cell] = {
                "stimulation": statement.names[stimulation],
                "pulse": number,
                "name": table.names[pulse],
                "region": region,
                "tracked": pulse in places,
            }
            if pulse in places:
                names = ("didt_a_per_us", "percent_of_output", *DRIFT, *_PER_PULSE)
                cells = shared[places[pulse]] + values[places[pulse]][column]
                row |= zip(names, cells, strict=True)
            rows.append(row)
    return rows
