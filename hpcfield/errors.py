"""The errors and the warning that hpcfield raises on purpose."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """A file or argument is wrong. The message names file, place, cause and remedy."""


class ComputeError(RuntimeError):
    """The input was accepted but the work failed: no convergence, a damaged store."""


class ResultWarning(UserWarning):
    """The result was computed, but part of it needs a look."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file or place in front of input errors from code that does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown word: the closest choice, or else all of them."""
    names = list(choices)
    close = get_close_matches(word.lower(), names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."
