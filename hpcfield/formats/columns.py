"""Matching the header of a table with the columns that a reader knows."""

import re
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from functools import lru_cache

from hpcfield.errors import InputError

_LONGEST_NAME = 80  # characters of a header cell that are compared
_CLOSE = 0.85  # difflib's ratio above which a long name counts as misspelt
_LONG_NAME = 7  # letters; shorter names are too often one letter from another word
_SHORTEST_STEM = 3
_MOST_LOOKALIKES = 20
_SHORTEST_ABBREVIATION = 4
_UNITS = {"mm", "cm", "m", "deg", "degrees", "rad", "a", "per", "us", "s", "in"}
# Words that leave the meaning of a column as it is, as in `warp_file` or `coil_distance`.
_FILLERS = {"file", "files", "filename", "fname", "path", "value", "coil", "eeg", "mni", "dti"}
_COUNTERS = ("", "id", "no", "nr", "num", "number", "index", "idx", "name", "label")
_SYNONYMS = {
    "wire": {word + counter for word in ("wire", "loop", "winding") for counter in _COUNTERS},
    "distance_mm": {"gap", "scalpdistance", "skindistance"},
}


def column_key(name: str) -> str:
    """Reduce 'X (mm)' and 'x_mm', or 'dI/dt (A/µs)' and 'didt_a_per_us', to one spelling."""
    spelt = name.casefold().replace("μ", "u").replace("per", "").replace("°", "deg")
    return re.sub(r"[\W_]", "", spelt)


def column_places(
    place: str, header: list[str], wanted: Mapping[str, str], guarded: Collection[str]
) -> dict[str, int]:
    """Return where each known column stands. `wanted` gives the columns' names by their keys.

    Other columns are ignored. One that misspells an absent column is refused, because its values
    would silently turn into a default. So is one that rewords an absent column among `guarded`.
    """
    places: dict[str, int] = {}
    for index, cell in enumerate(header):
        name = wanted.get(column_key(cell))
        if name in places:
            raise InputError(f"{place}: two columns are called {name}. Remove one of them.")
        if name:
            places[name] = index
    for _, cell, name in _unknown_against_absent(header, wanted, places):
        if _misspells(cell, name) or (name in guarded and _rewords(cell, name)):
            raise InputError(
                f"{place}: the column '{cell}' is unknown. If you mean {name}, call "
                "it that and use that unit; if not, give it a different name."
            )
    return places


def lookalike_places(
    header: list[str], wanted: Mapping[str, str], places: Mapping[str, int]
) -> list[tuple[str, int]]:
    """Return absent columns, each with the place of an unknown one that resembles it."""
    found = []
    for index, cell, name in _unknown_against_absent(header, wanted, places):
        stem = _stem(name)
        has_word = any(_abbreviates(word, stem) for word in _words(cell))
        if _rewords(cell, name) or (len(stem) >= _SHORTEST_STEM and has_word):
            found.append((name, index))
    return found[:_MOST_LOOKALIKES]


def _unknown_against_absent(
    header: list[str], wanted: Mapping[str, str], places: Mapping[str, int]
) -> Iterable[tuple[int, str, str]]:
    absent = [name for name in dict.fromkeys(wanted.values()) if name not in places]
    distinct = {cell: index for index, cell in enumerate(header)}
    for cell, index in distinct.items():
        if cell and column_key(cell) not in wanted:
            for name in absent:
                yield index, cell[:_LONGEST_NAME], name


def _misspells(cell: str, name: str) -> bool:
    key = column_key(cell)
    full = column_key(name)
    if len(full) < _LONG_NAME or len(key) < _SHORTEST_ABBREVIATION:
        return False
    return full.startswith(key) or bool(get_close_matches(key, [full], cutoff=_CLOSE))


def _rewords(cell: str, name: str) -> bool:
    """Tell whether a header is a column's name with another unit, a filler or a slip."""
    stem = _stem(name)
    if len(stem) < _SHORTEST_STEM or name == "name":  # Rows without names are only numbered.
        return False
    given = _stem(cell)
    if given in _SYNONYMS.get(name, ()):
        return True
    return _abbreviates(given, stem) or given in _swaps(stem)


@lru_cache(maxsize=256)
def _words(name: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?i)di\W?dt", " didt ", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", spaced)
    return tuple(re.findall(r"[^\W\d_]+", spaced.casefold().replace("μ", "u")))


def _stem(name: str) -> str:
    """Return a column's name without its unit and without words that add nothing."""
    stem = "".join(word for word in _words(name) if word not in _UNITS | _FILLERS)
    return re.sub(r"(file|filename|path)$", "", stem)


def _abbreviates(word: str, stem: str) -> bool:
    """Tell whether a word is the stem, its plural or its start."""
    if word in (stem, f"{stem}s"):
        return True
    return len(word) >= _SHORTEST_ABBREVIATION and stem.startswith(word)


def _swaps(word: str) -> list[str]:
    """Return the misspellings that swap two neighbouring letters."""
    return [word[:at] + word[at + 1] + word[at] + word[at + 2 :] for at in range(len(word) - 1)]
