"""Results on standard output, as text or as one JSON object."""

import json
from collections import Counter, defaultdict
from dataclasses import asdict
from datetime import timedelta
from os.path import relpath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.engine.grouping import counted, kind_of, some_of

if TYPE_CHECKING:
    import xarray

    from hpcfield.api.studies import Plan, Status
    from hpcfield.engine.inspection import StoreStatus
    from hpcfield.engine.progress import Activity

_MOST_ROWS = 40


def print_json(value: Any) -> None:
    """Print a value as one line of JSON, with paths as text."""
    print(json.dumps(value, default=str))


def _short(path: Path) -> str:
    return min(str(path), relpath(path), key=len)


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def print_table(rows: list[list[str]]) -> None:
    """Print rows with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _print_optimum(findings: dict[str, Any], out: Path) -> None:
    best = findings["best"]
    gain = findings["above_target"]["gain"]
    dose = findings["dose"]
    print(f"The pose, with the value at 1 A/µs, is also in {out / 'best.csv'}:")
    for row in best["matrix"]:
        print("".join(f"{value:11.5f}" for value in row))
    if gain is not None:
        print(f"It gains {gain:.1%} over the best angle straight above the target.")
    if dose["didt_a_per_us"]:
        output = dose["percent_of_output"]
        share = f", or {output:.0f} % of the stimulator's output" if output else ""
        print(f"{dose['wanted_v_per_m']:g} V/m takes {dose['didt_a_per_us']:.1f} A/µs{share}.")
    if best.get("error") is not None:
        print(f"The numerical error of the value and the dose is about {best['error']:.1%}.")
    print(findings["angle_zero"])


def print_dataset(data: "xarray.Dataset", out: Path, as_json: bool) -> None:
    """Print the main results of a command that wrote one store."""
    findings = data.attrs["findings"]
    sizes = data.attrs["sizes"]
    if as_json:
        facts = {"out": out, "kind": data.attrs["kind"], "warnings": data.attrs["warnings"]}
        print_json(facts | sizes | findings)
    else:
        counts = (
            counted(sizes[name], name)
            for name in ("poses", "montages", "sensors", "points")
            if name in sizes
        )
        print(f"{out}: {data.attrs['headline'] or ', '.join(counts)}")
        if findings.get("error") is not None:
            print(f"The numerical error at these points is about {findings['error']:.1%}.")
        if "dose" in findings:
            _print_optimum(findings, out)


def print_plan(plan: "Plan", as_json: bool) -> None:
    """Print the first stores of a plan, what it would replace, and its totals."""
    if as_json:
        print_json(asdict(plan))
        return
    rows = [
        [
            _short(store.path),
            f"{store.tasks_left}/{store.tasks}",
            _size(store.memory_bytes),
            _size(store.disk_bytes),
            str(timedelta(seconds=round(store.seconds))),
        ]
        for store in plan.stores[:_MOST_ROWS]
    ]
    print_table([["store", "tasks left", "memory", "disk", "core time"], *rows])
    if len(plan.stores) > len(rows):
        print(f"and {len(plan.stores) - len(rows):,} more stores")
    redone = [store for store in plan.stores if store.redone_because]
    for store in redone[:_MOST_ROWS]:
        print(f"{_short(store.path)} will be replaced, as {store.redone_because}.")
    if len(redone) > _MOST_ROWS:
        print(f"So will {len(redone) - _MOST_ROWS:,} more stores; --json lists them all.")
    print(
        f"\n{plan.tasks:,} tasks on {plan.workers} × {plan.threads} threads: about "
        f"{timedelta(seconds=round(plan.seconds))}, {_size(plan.memory_bytes)} of memory per "
        f"worker, {_size(plan.disk_bytes)} of disk at the peak, about {plan.files:,} new "
        "files."
    )


def print_status(status: "Status", as_json: bool, *, every_store: bool = False) -> None:
    """Print a row for each store, or for a large cohort the counts and the problems by cause."""
    if as_json:
        print_json(asdict(status))
        return
    if every_store or len(status.stores) <= _MOST_ROWS:
        _print_each_store(status.stores)
    else:
        _print_counts(status.stores)
        _print_problems_by_cause(status.stores)
    if status.report:
        print(f"The report is {_short(status.report)}")
    if status.activity:
        _print_activity(status.activity)
    elif any(store.state == "damaged" for store in status.stores):
        print("`hpcfield verify --repair` recomputes what is damaged.")
    elif not status.complete:
        print("Unless a run is queued or under way, run again to resume.")


def _print_each_store(stores: list["StoreStatus"]) -> None:
    rows = [
        [_short(store.path), store.state, f"{store.tasks_done}/{store.tasks}", store.headline]
        for store in stores
    ]
    print_table([["store", "state", "tasks", ""], *rows])
    for store in stores:
        for problem in store.problems:
            print(f"{_short(store.path)}: {problem}")
        if store.log:
            print(f"The log is {_short(store.log)}")


def _print_counts(stores: list["StoreStatus"]) -> None:
    states = ["complete", "incomplete", "failed", "damaged"]
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for store in stores:
        counts[store.path.name][store.state] += 1
    rows = [[name, *(f"{found[state]:,}" for state in states)] for name, found in counts.items()]
    print_table([["stores", *states], *rows])
    print("`hpcfield status --all` gives each store a row.")


def _print_problems_by_cause(stores: list["StoreStatus"]) -> None:
    by_cause: dict[str, list[StoreStatus]] = defaultdict(list)
    for store in stores:
        if store.problems:
            by_cause[kind_of(store.problems[0])].append(store)
    for alike in sorted(by_cause.values(), key=len, reverse=True):
        names = [f"{store.path.parent.name}/{store.path.name}" for store in alike]
        print(f"\n{counted(len(alike), 'stores')}: {some_of(names)}")
        print(f"  The first: {alike[0].problems[0]}")
        if alike[0].log:
            print(f"  Its log is {_short(alike[0].log)}")


def _print_activity(activity: "Activity") -> None:
    running = counted(activity.workers_running, "workers")
    print(f"A run is under way, with {running} running and {activity.workers_pending:,} pending.")
    if activity.seconds_left is not None:
        print(f"At its pace so far, {timedelta(seconds=round(activity.seconds_left))} are left.")
