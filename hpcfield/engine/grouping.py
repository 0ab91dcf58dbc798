"""The wording of counts and lists, and a cohort's many like messages told as one."""

import re
from collections import defaultdict
from collections.abc import Sequence

from hpcfield.errors import warn_of

_LEADING_PATH = re.compile(r"^(?:[^:]*[/\\][^:]*: )+")
_PATH_OR_NUMBER = re.compile(r"\S*[/\\]\S*|[-+]?\d[\d.,e+-]*")
_TOLD_IN_FULL = 3  # warnings of one kind
_MOST_NAMED = 10


def kind_of(message: str) -> str:
    """Return what a message has in common with the same message about another subject."""
    return _PATH_OR_NUMBER.sub("#", _LEADING_PATH.sub("", message))


def counted(count: int, plural: str) -> str:
    """Return a count with its noun, in the singular for one."""
    return f"{count:,} {plural.removesuffix('s') if count == 1 else plural}"


def some_of(names: Sequence[str]) -> str:
    """List the first few names, and count the rest."""
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) <= _MOST_NAMED:
        return listed
    return f"{listed} and {len(names) - _MOST_NAMED:,} more"


class CohortWarnings:
    """Issues the warnings of the first few subjects at once, and sums up the like of the others."""

    def __init__(self) -> None:
        self._issued: set[tuple[str, str]] = set()
        self._by_kind: dict[str, dict[str, str]] = defaultdict(dict)  # each subject's first

    def add(self, subject: str, messages: Sequence[str]) -> None:
        """Issue a subject's warnings, or keep them for the summary."""
        for message in messages:
            alike = self._by_kind[kind_of(message)]
            alike.setdefault(subject, message)
            is_early = subject in list(alike)[:_TOLD_IN_FULL]
            if is_early and (subject, message) not in self._issued:
                self._issued.add((subject, message))
                warn_of([message])

    def sum_up(self) -> None:
        """Issue one warning for each kind of which some were kept back."""
        for alike in self._by_kind.values():
            subjects = list(alike)[_TOLD_IN_FULL:]
            if len(subjects) == 1:
                warn_of([alike[subjects[0]]])
            elif subjects:
                warn_of([f"likewise for {some_of(subjects)}. The first: {alike[subjects[0]]}"])
