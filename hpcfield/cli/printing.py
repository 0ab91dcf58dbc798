"""Results on standard output, as text or as one JSON object."""

import json
from dataclasses import asdict
from datetime import timedelta
from os.path import relpath
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray

    from hpcfield.api.studies import Plan, Status

_MOST_ROWS = 40


def print_json(value: Any) -> None:
    print(json.dumps(value, default=str))


def _short(path: Path) -> str:
    return min(str(path), relpath(path), key=len)


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def counted(count: int, plural: str) -> str:
    return f"{count:,} {plural.removesuffix('s') if count == 1 else plural}"


def print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _print_optimum(findings: dict[str, Any], out: Path) -> None:
    best, gain, dose = findings["best"], findings["above_target"]["gain"], findings["dose"]
    print(f"The pose, with the value at 1 A/µs, is also in {out / 'best.csv'}:")
    for row in best["matrix"]:
        print("".join(f"{value:11.5f}" for value in row))
    if gain is not None:
        print(f"It gains {gain:.1%} over the best angle straight above the target.")
    if dose["didt_a_per_us"]:
        output = dose["percent_of_output"]
        share = f", or {output:.0f} % of the stimulator's output" if output else ""
        print(f"{dose['wanted_v_per_m']:g} V/m takes {dose['didt_a_per_us']:.1f} A/µs{share}.")
    print(findings["angle_zero"])


def print_dataset(data: "xarray.Dataset", out: Path, as_json: bool) -> None:
    findings, sizes = data.attrs["findings"], data.attrs["sizes"]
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
        if "dose" in findings:
            _print_optimum(findings, out)


def print_plan(plan: "Plan", as_json: bool) -> None:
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
        f"worker, {_size(plan.disk_bytes)} of disk at the peak."
    )


def print_status(status: "Status", as_json: bool) -> None:
    if as_json:
        print_json(asdict(status))
        return
    rows = [
        [_short(s.path), s.state, f"{s.tasks_done}/{s.tasks}", s.headline] for s in status.stores
    ]
    print_table([["store", "state", "tasks", ""], *rows])
    for store in status.stores:
        for problem in store.problems:
            print(f"{_short(store.path)}: {problem}")
        if store.log:
            print(f"The log is {_short(store.log)}")
    if status.report:
        print(f"The report is {_short(status.report)}")
    states = {store.state for store in status.stores}
    if "damaged" in states:
        print("`hpcfield verify --repair` recomputes what is damaged.")
    elif not status.complete:
        print("Unless a run is under way, run again to resume.")
