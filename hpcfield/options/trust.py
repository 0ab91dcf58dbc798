"""The way to say that an unlikely input is meant."""

from collections.abc import Sequence
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator

from hpcfield.conventions import Check
from hpcfield.errors import suggest
from hpcfield.options.settings import Settings, option


def _known_checks(given: Any) -> Any:
    names = given.replace(",", " ").split() if isinstance(given, str) else given
    if not isinstance(names, Sequence | set):
        raise ValueError('give a list of checks, as in ["cap"].')
    for name in names:
        if name not in get_args(Check):
            raise ValueError(f"there is no check '{name}'. {suggest(str(name), get_args(Check))}")
    return sorted(set(names))


class Trust(Settings):
    """The checks of plausibility whose warnings the user accepts. No result depends on them."""

    never_keyed = frozenset({"trust"})
    trust: Annotated[tuple[Check, ...], BeforeValidator(_known_checks)] = option(
        (),
        "The checks of plausibility whose warnings you accept, because the input is as you mean "
        "it. The checks are tissues, coil, poses, cap, warp and region.",
    )
