"""A store's result: a frozen dataclass in memory, and findings.json on disk."""

import json
from functools import cache
from typing import Any, Protocol, TypeVar

from pydantic import TypeAdapter

from hpcfield.store.store import Store

FINDINGS = "findings.json"


class Result(Protocol):
    """A frozen dataclass. Its JSON leaves out the fields that have their default value."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What needs a look."""
        ...

    @property
    def headline(self) -> str:
        """The result in a few words."""
        ...


SomeResult = TypeVar("SomeResult", bound=Result)


def as_json(result: object) -> dict[str, Any]:
    """Return a result, or a part of one, as JSON values."""
    result_type: type = type(result)
    return _adapter(result_type).dump_python(
        result, mode="json", by_alias=True, exclude_defaults=True
    )


def result_file(result: Result) -> bytes:
    """Return the content of findings.json for a result."""
    return json.dumps(as_json(result), indent=1).encode()


def write_result(store: Store, result: Result) -> None:
    """Write a result as one of a task's files."""
    store.write_file(FINDINGS, result_file(result))


def read_result(store: Store, result_type: type[SomeResult]) -> SomeResult:
    """Read a store's result."""
    try:
        values = json.loads((store.path / FINDINGS).read_bytes())
        return _adapter(result_type).validate_python(values)
    except (FileNotFoundError, ValueError) as error:
        raise store.damaged(FINDINGS, error) from error


@cache
def _adapter(result_type: type) -> TypeAdapter[Any]:
    return TypeAdapter(result_type)
