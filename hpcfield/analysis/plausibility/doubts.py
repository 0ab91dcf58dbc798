"""What a check found, and how a user's trust silences it."""

import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from hpcfield.conventions import Check
from hpcfield.errors import InputError, ResultWarning


@dataclass(frozen=True)
class Doubt:
    """Something unlikely or impossible that a check found in an input."""

    check: Check
    text: str  # the place, the cause and the remedy
    impossible: bool = False  # and not only unlikely

    @property
    def note(self) -> str:
        """The warning or the refusal as a user reads it, with the way to accept it."""
        return f"{self.text} {_way_to_accept(self.check)}"


def _way_to_accept(check: str) -> str:
    return f'If this is as you mean it, give --trust {check}, or trust = ["{check}"].'


def judged(doubts: Iterable[Doubt], trust: Collection[str] = ()) -> list[str]:
    """Refuse what is impossible unless its check is trusted, and return a warning for each doubt.

    Stores keep all the warnings, whatever is trusted. So a change of trust computes nothing anew.
    """
    notes = []
    for doubt in doubts:
        if doubt.impossible and doubt.check not in trust:
            raise InputError(doubt.note)
        notes.append(doubt.note)
    return notes


def untrusted(notes: Iterable[str], trust: Collection[str]) -> list[str]:
    """Return the warnings that do not come from a trusted check."""
    endings = tuple(map(_way_to_accept, trust))
    return [note for note in notes if not note.endswith(endings)]


@contextmanager
def trusting(trust: Collection[str]) -> Iterator[None]:
    """Silence the warnings of trusted checks, whichever part of a run reports them."""
    if not trust:
        yield
        return
    with warnings.catch_warnings():
        for check in trust:
            pattern = f"(?s).*{re.escape(_way_to_accept(check))}$"
            warnings.filterwarnings("ignore", pattern, ResultWarning)
        yield
