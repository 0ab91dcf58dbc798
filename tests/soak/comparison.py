"""How far the stores of two runs are apart. Files with the same checksum need not be read."""

import json
import re

import numpy as np

from hpcfield.store.store import Store

_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def records_of(store):
    """Each task's record, with those of the scratch tasks."""
    records = {path.stem: json.loads(path.read_text()) for path in store.glob("records/*.json")}
    return records | records["finish"]["scratch_tasks"]


def differences(store, expected):
    """Yield the relative difference of each file of two stores that have been verified."""
    found = _checksums(store)
    wanted = _checksums(expected)
    for name in found.keys() | wanted.keys():
        if name not in found or name not in wanted:
            yield np.inf
        elif found[name] == wanted[name]:
            yield 0.0
        elif "/c." in name:
            array = name.partition("/")[0]
            yield _apart(Store(store).read(array), Store(expected).read(array))
        else:
            yield _texts_apart((store / name).read_text(), (expected / name).read_text())


def _checksums(store):
    listed = (record.get("files", {}) for record in records_of(store).values())
    return {name: file["sha256"] for files in listed for name, file in files.items()}


def _apart(found, wanted):
    if found.shape != wanted.shape or (np.isfinite(found) != np.isfinite(wanted)).any():
        return np.inf
    finite = np.isfinite(wanted)
    difference = np.abs(found[finite].astype(float) - wanted[finite]).max(initial=0)
    return float(difference and difference / np.abs(wanted[finite]).max())


def _texts_apart(found, wanted):
    if _NUMBER.sub("#", found) != _NUMBER.sub("#", wanted):
        return np.inf
    pairs = zip(_NUMBER.findall(found), _NUMBER.findall(wanted), strict=True)
    return max(_apart(np.array([float(one)]), np.array([float(other)])) for one, other in pairs)
