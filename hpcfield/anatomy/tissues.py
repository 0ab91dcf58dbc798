"""Tissue tags and their conductivities."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcfield.arrays import Floats, Ints, blocks
from hpcfield.errors import InputError, suggest

WHITE_MATTER = 1
GREY_MATTER = 2
CSF = 3
BONE = 4
SCALP = 5
MAX_CONDUCTIVITY = 100.0  # S/m
MOST_TAG = 999  # SimNIBS keeps higher ones for surfaces
_TAGS_AT_ONCE = 65536  # which stay in the cache

# SimNIBS's tags and default values in S/m, so that results can be compared.
TISSUES = {
    "white_matter": (WHITE_MATTER, 0.126),
    "grey_matter": (GREY_MATTER, 0.275),
    "csf": (CSF, 1.654),
    "bone": (BONE, 0.010),
    "scalp": (SCALP, 0.465),
    "eyes": (6, 0.5),
    "compact_bone": (7, 0.008),
    "spongy_bone": (8, 0.025),
    "blood": (9, 0.6),
    "muscle": (10, 0.16),
    "cartilage": (11, 0.88),
    "fat": (12, 0.078),
    "rubber": (100, 29.4),
    "saline": (500, 1.0),
}
# What SimNIBS's look-up table, BIDS and other segmentation tools call them.
_SYNONYMS = {
    "white_matter": ("wm", "white", "cerebral_white_matter"),
    "grey_matter": ("gm", "grey", "cortex", "cortical_grey_matter", "subcortical_grey_matter"),
    "csf": ("cerebrospinal_fluid",),
    "bone": ("skull",),
    "scalp": ("skin", "soft_tissue"),
    "eyes": ("eye", "eye_balls", "eye_ball"),
    "compact_bone": ("cortical_bone", "skull_compacta", "compacta"),
    "spongy_bone": ("cancellous_bone", "skull_spongiosa", "spongiosa"),
    "blood": ("vessels", "blood_vessels"),
    "muscle": ("muscles",),
    "rubber": ("electrode", "electrode_rubber"),
    "saline": ("gel", "saline_or_gel"),
}
_AIR = ("air", "background", "unknown")


def whole_number(text: object) -> int | None:
    """Read a whole number from 0 up, or return None.

    It may be written 3.0 or 3e+00, as NumPy and pandas save labels.
    """
    try:
        number = float(str(text))
    except ValueError:
        return None
    return int(number) if number >= 0 and number.is_integer() else None


def _spelling(name: str) -> str:
    """Reduce 'Gray-Matter', 'grey matter' and 'GreyMatter' to one spelling."""
    return re.sub(r"[\s_-]", "", name.lower()).replace("gray", "grey")


_TAGS = {
    _spelling(word): tag
    for name, (tag, _) in TISSUES.items()
    for word in (name, *_SYNONYMS.get(name, ()))
}


def named_tag(name: str) -> int | None:
    """Return the tag of the tissue with this name, or None if no tissue has it."""
    return _TAGS.get(_spelling(name))


def tissue_tag(tissue: int | str) -> int:
    """Return the tag of a tissue given by number or by name."""
    tag = whole_number(tissue)
    if tag is None:
        tag = named_tag(str(tissue))
    if tag is None:
        name = str(tissue)[:100]
        raise InputError(f"'{name}' is neither a tag nor a tissue. {suggest(name, TISSUES)}")
    return tag


def tags_by_label(given: object) -> dict[int, int]:
    """Check a table from labels to tissues. Air is 0."""
    if not isinstance(given, Mapping):
        raise InputError('give a table from labels to tissues, as in { 3 = "csf" }.')
    table: dict[int, int] = {}
    for label, tissue in given.items():
        if (number := whole_number(label)) is None:
            raise InputError(f"the label '{label}' is not a whole number. Write, say, 3 = \"csf\".")
        tag = 0 if _spelling(str(tissue)) in _AIR else tissue_tag(str(tissue))
        if tag > MOST_TAG or table.setdefault(number, tag) != tag:
            raise InputError(f"label {label} needs one tissue, with a tag of at most {MOST_TAG}.")
    return dict(sorted(table.items()))


def conductivities_by_tag(given: Mapping[Any, float]) -> dict[int, float]:
    """Check a user's conductivities and key them by tag."""
    table: dict[int, float] = {}
    for tissue, value in given.items():
        tag = tissue_tag(tissue)
        if not (math.isfinite(value) and 0 < value <= MAX_CONDUCTIVITY):
            raise InputError(
                f"the conductivity of '{tissue}' is {value:g}. Give it in S/m, above 0 and at "
                f"most {MAX_CONDUCTIVITY:g}; for air use a small value such as 1e-6."
            )
        if tag in table:
            raise InputError(f"tag {tag} has two conductivities. Remove one of them.")
        table[tag] = float(value)
    return dict(sorted(table.items()))


def conductivities_after_renumbering(
    given: Mapping[int, float], renumbered: Mapping[int, int]
) -> tuple[Mapping[int, float], list[str]]:
    """Key conductivities by tag, if they are meant for the numbers that a mesh's file uses.

    They are, if each of those numbers has one, and the values suit the tissues better so. The
    second result is a note for that case.
    """
    if not renumbered or not renumbered.keys() <= given.keys():
        return given, []
    defaults = dict(TISSUES.values())

    def misfit(table: Mapping[int, float]) -> float:
        tags = renumbered.values()
        return sum(abs(math.log(table[tag] / defaults[tag])) for tag in tags)

    by_tag = {tag: value for tag, value in given.items() if tag not in renumbered}
    by_tag |= {tag: given[number] for number, tag in renumbered.items()}
    if set(renumbered.values()) <= given.keys() and misfit(given) <= misfit(by_tag):
        return given, []
    numbers = ", ".join(map(str, sorted(renumbered)))
    return by_tag, [f"the conductivities of {numbers} were given to the groups with those numbers."]


def element_conductivity(tags: Ints, overrides: Mapping[int, float]) -> Floats:
    """Each element's conductivity: the default of its tag, unless overridden."""
    table = dict(TISSUES.values()) | dict(overrides)
    known = np.array(sorted(table))
    values = np.array([table[tag] for tag in known])
    conductivity = np.empty(len(tags))
    missing = np.zeros(0, np.int64)
    for part in blocks(len(tags), _TAGS_AT_ONCE):
        rows = np.searchsorted(known, tags[part]).clip(max=len(known) - 1)
        missing = np.union1d(missing, tags[part][known[rows] != tags[part]])
        conductivity[part] = values[rows]
    if len(missing):
        raise InputError(
            f"tissue tag {', '.join(map(str, missing[:10]))} has no conductivity. Give one in S/m, "
            f"as in --conductivity {missing[0]}=0.3, or under [conductivities] in the study file."
        )
    return conductivity


def unused_conductivities(tags: Ints, overrides: Mapping[int, float]) -> list[str]:
    """A note for each override that no element takes, such as `bone` where that has two layers."""
    return [
        f"it has no tissue '{tissue_name(tag)}', so that conductivity has no effect. Its tissues "
        f"are {', '.join(map(tissue_name, np.unique(tags).tolist()))}."
        for tag in overrides
        if tag not in tags
    ]


def tissue_name(tag: int) -> str:
    """Return the name of a tag's tissue, or the tag as text if it has no name."""
    return next((name for name, (known, _) in TISSUES.items() if known == tag), str(tag))
