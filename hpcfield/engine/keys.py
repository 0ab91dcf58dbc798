"""What a stored result depends on, the key that sums it up, and why two results differ."""

from collections.abc import Mapping
from typing import Any

from hpcfield.options.inputs import json_checksum

Identity = Mapping[str, Any]  # the attributes kind, revision, inputs, parameters and key

FIRST_REVISION = 1
_KEY_SCHEME = 1  # part of every key; it stays when the format of stores changes


def key_of(identity: Identity) -> str:
    """Return the key of a kind of result, its revision, its inputs and its parameters."""
    parts = [_KEY_SCHEME, identity["kind"], identity["inputs"], identity["parameters"]]
    if _revision(identity) != FIRST_REVISION:
        parts.append(_revision(identity))
    return json_checksum(parts)[:32]


def differences(stored: Identity, wanted: Identity, ignored: frozenset[str]) -> list[str]:
    """Name what sets a wanted result apart from a stored one, but for the `ignored` names."""
    before = {**stored["parameters"], **stored["inputs"]}
    now = {**wanted["parameters"], **wanted["inputs"]}
    names = [
        name
        for name in now | before
        if name not in ignored
        and (name in before, before.get(name)) != (name in now, now.get(name))
    ]
    if _revision(stored) != _revision(wanted):
        names.append(f"hpcfield's method for {wanted['kind']}")
    return names


def _revision(identity: Identity) -> int:
    return int(identity.get("revision", FIRST_REVISION))
