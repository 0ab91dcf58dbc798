"""What a study's folder holds, gathered for the summary and the report."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hpcfield.errors import ComputeError, InputError
from hpcfield.formats.files import read_json
from hpcfield.formats.participants import unsafe_name
from hpcfield.store import failures
from hpcfield.store.atomic import write_atomically
from hpcfield.store.layout import METADATA
from hpcfield.store.store import FORMAT_VERSION, Store

MANIFEST = "study.json"
GROUP = "group.zarr"

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # `map`, or its like


@dataclass(frozen=True)
class Manifest:
    """Which stores belong to the study as it stands; the folder may hold older ones too."""

    participants: list[str]
    targets: list[str]
    stages: list[str]  # of "placement", "conductivity" and "group"

    def write(self, folder: Path) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION} | asdict(self), indent=1)
        write_atomically(folder / MANIFEST, text.encode())

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        if not (folder / MANIFEST).is_file():
            raise InputError(
                f"{folder}: no study with targets has run here. Give such a study's output folder."
            )
        try:
            given = read_json(folder / MANIFEST)
            found = cls(given["participants"], given["targets"], given["stages"])
            if not any(map(unsafe_name, found.participants + found.targets)):
                return found
        except (KeyError, TypeError):
            pass
        raise InputError(f"{folder / MANIFEST}: it is damaged. Run the study again to restore it.")


@dataclass(frozen=True)
class Result:
    """A complete store."""

    store: Store
    findings: dict[str, Any]
    warnings: list[str]


@dataclass(frozen=True)
class Case:
    """One participant's results for one target, by kind of store; or why there are none."""

    participant: str
    target: str
    problem: str | None
    results: dict[str, Result] = field(default_factory=dict)
    in_group: dict[str, Any] = field(default_factory=dict)

    def found(self, kind: str) -> dict[str, Any]:
        return self.results[kind].findings if kind in self.results else {}


@dataclass(frozen=True)
class Results:
    manifest: Manifest
    cases: list[Case]
    group: Result | None
    group_problem: str | None

    def sound(self, target: str) -> list[Case]:
        return [case for case in self.cases if case.target == target and not case.problem]


def gather(folder: Path) -> Results:
    manifest, cases = Manifest.read(folder), []
    group, group_problem = None, None
    if "group" in manifest.stages:
        group_problem = failures.failure_cause(folder / GROUP)
        group = None if group_problem else _complete(folder / GROUP)
    for name in manifest.participants:
        own = folder / name
        logs = sorted(own.glob(f"*{failures.SUFFIX}"))
        cause = logs and failures.failure_cause(own / logs[0].name.removesuffix(failures.SUFFIX))
        for target in manifest.targets:
            kinds = ["field", *(stage for stage in manifest.stages if stage != "group")]
            paths = {"optimize": f"{target}.zarr"} | {k: f"{target}_{k}.zarr" for k in kinds}
            found = {kind: _complete(own / path) for kind, path in paths.items()}
            if cause or not all(found.values()):
                cases.append(Case(name, target, f"failed: {cause}" if cause else "unfinished"))
                continue
            found["mesh"] = _complete(own / "mesh.zarr")
            shared = group.findings["targets"].get(target, {}) if group else {}
            results = {kind: result for kind, result in found.items() if result}
            cases.append(
                Case(name, target, None, results, shared.get("participants", {}).get(name, {}))
            )
    return Results(manifest, cases, group, group_problem)


def _complete(path: Path) -> Result | None:
    try:
        store = Store(path) if (path / METADATA).is_file() else None
        if store is None or not store.complete:
            return None
        findings, cautions = store.read_findings()
    except (InputError, ComputeError):
        return None  # `status` explains a damaged store
    notes = [text.removeprefix(f"{path}: ") for text in store.attributes["notes"] + cautions]
    return Result(store, findings, notes)
