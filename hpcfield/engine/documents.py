"""Finding and replacing the texts in nested dicts and lists, as JSON and TOML have them."""

from collections.abc import Callable, Iterator
from typing import Any

Location = tuple[int | str, ...]  # the keys and indices that lead to a value


def texts_in(value: Any, location: Location = ()) -> Iterator[tuple[Location, str]]:
    """Yield every text in a value, with its location. Keys do not count."""
    if isinstance(value, str):
        yield location, value
    elif isinstance(value, dict):
        for key, part in value.items():
            yield from texts_in(part, (*location, key))
    elif isinstance(value, list):
        for row, part in enumerate(value):
            yield from texts_in(part, (*location, row))


def with_texts(value: Any, change: Callable[[Location, str], str], location: Location = ()) -> Any:
    """Return a copy of a value in which `change` has replaced every text."""
    if isinstance(value, str):
        return change(location, value)
    if isinstance(value, dict):
        return {key: with_texts(part, change, (*location, key)) for key, part in value.items()}
    if isinstance(value, list):
        return [with_texts(part, change, (*location, row)) for row, part in enumerate(value)]
    return value
