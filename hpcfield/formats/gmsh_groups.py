"""From the physical groups of a Gmsh mesh to the tags of tissues.

SimNIBS numbers its groups by tissue and does not name them. Other programs name their groups and
number them as they come, so a name that is a tissue's counts for more than a number.
"""

import re
from collections.abc import Mapping

import numpy as np

from hpcfield.anatomy.tissues import TISSUES, named_tag, tissue_name
from hpcfield.arrays import Ints
from hpcfield.errors import InputError

_KNOWN_TAGS = frozenset(tag for tag, _ in TISSUES.values())
# A name that covers several tissues leaves a group with the number of any of them as it is.
_BONE = TISSUES["bone"][0]
_BONES = (_BONE, TISSUES["compact_bone"][0], TISSUES["spongy_bone"][0])
_BRAIN = (TISSUES["grey_matter"][0], TISSUES["white_matter"][0])
_MOST_LISTED = 10


def tissue_tags(
    groups: Ints, names: Mapping[int, str]
) -> tuple[Ints, tuple[str, ...], dict[int, int]]:
    """Return each element's tag, warnings, and the tags that differ from their group's number.

    `groups` holds each element's physical group. For an element in none, it holds the negative of
    its volume's number. `names` are those of the groups of volumes.
    """
    if groups.min() <= 0:
        return _without_groups(groups, names)
    if not names:
        return groups, (), {}
    present = np.unique(groups)
    named = {number: names[number] for number in present.tolist() if number in names}
    meant = {number: _meant_tag(number, name) for number, name in named.items()}
    renumbered = {number: tag for number, tag in meant.items() if tag and tag != number}
    if not renumbered:
        doubtful = [
            number
            for number, name in named.items()
            if meant[number] is None and number in _KNOWN_TAGS and _says_more(name, number)
        ]
        return groups, _by_number(doubtful, named), {}

    tags = [renumbered.get(number, number) for number in present.tolist()]
    unknown = {number for number in present.tolist() if meant.get(number) is None}
    if unknown & _KNOWN_TAGS or len(set(tags)) < len(tags):
        return groups, _by_number(sorted(renumbered.keys() | (unknown & _KNOWN_TAGS)), named), {}
    changes = ", ".join(
        f"'{named[number]}' ({number}) is tag {tag}" for number, tag in renumbered.items()
    )
    note = (
        f"its physical groups are not numbered as hpcfield's tissues, so their names were used: "
        f"{changes}. Use those names or tags for conductivities and surfaces."
    )
    return np.array(tags, np.int32)[np.searchsorted(present, groups)], (note,), renumbered


def _meant_tag(number: int, name: str) -> int | None:
    if name.strip().lower() == "brain":
        return number if number in _BRAIN else _BRAIN[0]
    tag = named_tag(name)
    return number if tag == _BONE and number in _BONES else tag


def _says_more(name: str, number: int) -> bool:
    """Whether a name is more than its group's number, as 'Volume 3' is not."""
    return bool(name.strip()) and str(number) not in re.findall("[0-9]+", name)


def _by_number(numbers: list[int], names: Mapping[int, str]) -> tuple[str, ...]:
    if not numbers:
        return ()
    taken = ", ".join(
        f"'{names.get(number, '')[:60]}' ({number}) as {tissue_name(number)}"
        for number in numbers[:_MOST_LISTED]
    )
    return (
        f"the names of its physical groups do not each stand for one tissue, so their numbers were "
        f"used: {taken}. If that is wrong, name or number the groups as hpcfield's tissues, or "
        "give each number its conductivity.",
    )


def _without_groups(
    groups: Ints, names: Mapping[int, str]
) -> tuple[Ints, tuple[str, ...], dict[int, int]]:
    """Volumes stand for tissues only in a mesh that has no groups at all."""
    volumes = np.unique(-groups[groups <= 0]).tolist()
    listed = ", ".join(map(str, volumes[:_MOST_LISTED]))
    if groups.max() > 0:
        raise InputError(
            f"volume {listed} is in no physical group, though others are, so its tissue is "
            "unknown. Put every volume in the group of its tissue."
        )
    if names:
        raise InputError(
            "it names physical groups, but no tetrahedron is in one, so the tissues are unknown. "
            "Gmsh does that in version 2.2 with Mesh.SaveAll. Save the mesh without that option, "
            "or in version 4.1."
        )
    if volumes[0] <= 0:
        raise InputError(
            "its tetrahedra have no tags, so the tissues are unknown. Put every volume in a "
            "physical group with the name or the tag of its tissue."
        )
    taken = ", ".join(f"{number} as {tissue_name(number)}" for number in volumes[:_MOST_LISTED])
    note = (
        f"it has no physical groups, so the numbers of its volumes were taken as tissues: {taken}. "
        "If that is wrong, put each volume in a group with the name of its tissue."
    )
    return -groups, (note,), {}
