"""The errors and the warning that hpcfield raises on purpose."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


class InputError(ValueError):
    """A file or an argument is wrong. The message names the file, place, cause and remedy."""


class ComputeError(RuntimeError):
    """The input was accepted but the work failed: no convergence, a damaged store."""


class ResultWarning(UserWarning):
    """The result was computed, but part of it needs a look."""


@contextmanager
def errors_at(place: object) -> Iterator[None]:
    """Put a file or place in front of input errors from code that does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def failing_in(place: object) -> Iterator[None]:
    """Put a store or place in front of compute errors from code that does not know it."""
    try:
        yield
    except ComputeError as error:
        raise ComputeError(f"{place}: {error}") from None


def warn_of(notes: Iterable[str]) -> None:
    """Issue each note as a `ResultWarning`."""
    for note in notes:
        warnings.warn(note, ResultWarning, stacklevel=3)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown word: the closest choice, or else all of them."""
    names = list(choices)
    close = get_close_matches(word.lower(), names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."


def nearest_name(missing: Path) -> str:
    """The remedy for a path that does not exist."""
    try:
        names = {each.name.lower(): each.name for each in missing.parent.iterdir()}
    except OSError:
        return "Check the path."
    close = get_close_matches(missing.name.lower(), names, n=1, cutoff=0.8)
    return f"Check the path; its folder has '{names[close[0]]}'." if close else "Check the path."
