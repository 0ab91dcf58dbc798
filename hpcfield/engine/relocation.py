"""Finding the inputs that a store names, after the store and its inputs were moved together."""

from contextlib import suppress
from itertools import islice, product
from pathlib import Path
from typing import Any, TypeVar

from hpcfield.engine.documents import texts_in, with_texts
from hpcfield.errors import InputError
from hpcfield.options.inputs import Input
from hpcfield.store.store import Store

Relocated = TypeVar("Relocated", bound=Input)

_MOST_TRIALS = 64  # combinations of places for the files of one input


def relocated(given: Relocated, store: Store, fingerprint: str) -> Relocated:
    """Return an input with the paths at which its content is now, or else as it was recorded.

    A file is sought at each ending of its recorded path, below each folder above the store. The
    fingerprint decides, so a file that merely has the same name is never taken.
    """
    recorded = given.model_dump(mode="json")
    paths = list(dict.fromkeys(absolute_paths(recorded)))
    places = [_possible_places(Path(path), store.path) for path in paths]
    for trial in islice(product(*places), _MOST_TRIALS):
        moves = dict(zip(paths, trial, strict=True))
        with suppress(InputError):
            candidate = given.checked(**_with_paths(recorded, moves))
            if candidate.fingerprint() == fingerprint:
                return candidate
    return given


def nearest_place(recorded: str, store: Store) -> str:
    """Return the recorded path of a folder if it exists, or else its likeliest place."""
    return recorded if Path(recorded).exists() else _possible_places(Path(recorded), store.path)[0]


def _possible_places(recorded: Path, store: Path) -> list[str]:
    """List where a file may be, nearest to the store first and ending with its recorded path."""
    endings = [recorded.parts[start:] for start in range(1, len(recorded.parts))]
    places = []
    for folder in store.absolute().parents:
        for ending in endings:
            with suppress(OSError):
                if folder.joinpath(*ending).exists():
                    places.append(str(folder.joinpath(*ending)))
    return list(dict.fromkeys([*places, str(recorded)]))


def absolute_paths(value: Any) -> list[str]:
    """List the absolute paths in a JSON value."""
    return [text for _, text in texts_in(value) if Path(text).is_absolute()]


def _with_paths(value: Any, moves: dict[str, str]) -> Any:
    return with_texts(value, lambda _, text: moves.get(text, text))
