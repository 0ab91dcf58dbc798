"""From a function's arguments to the table of a region."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from hpcfield.errors import InputError
from hpcfield.options.inputs import existing_file
from hpcfield.options.regions import OPERATIONS, MapFile, RegionTable
from hpcfield.options.settings import as_list

AsFile = Callable[[Any, str], Path]  # turns an image into a file, given its role
Table = TypeVar("Table", bound=RegionTable)


def region_table(table: type[Table], given: Mapping[str, Any], as_file: AsFile) -> Table:
    """Check a region's keys, and find its files."""
    checked = table.checked(**_with_mask_files(given, as_file))
    return checked.with_files(present_file)


def map_keys(given: Any, role: str, as_file: AsFile) -> dict[str, Any] | None:
    """Return the keys of a map or an atlas, which may be given as its file alone."""
    if given is None:
        return None
    keys = dict(given) if isinstance(given, Mapping) else {"file": given}
    if "file" in keys:
        keys["file"] = [as_file(each, role) for each in as_list(keys["file"])]
    return keys


def map_file(given: Mapping[str, Any], role: str, as_file: AsFile) -> MapFile:
    """Check the keys of an atlas, and find its files."""
    return MapFile.checked(**(map_keys(given, role, as_file) or {})).with_files(present_file)


def present_file(path: Path) -> Path:
    """Return the absolute path of a file that an argument names."""
    return existing_file(path, Path())


def listed_regions(name: str, given: object) -> Sequence[Mapping[str, Any]]:
    """Return the keys of each region in an argument that takes several."""
    if isinstance(given, Mapping) and name != "avoid":
        return [given]
    if not (isinstance(given, list | tuple) and all(isinstance(r, Mapping) for r in given)):
        raise InputError(
            f"{name}: give a list of regions, as in [{{'centre_mm': (0, 0, 60), 'radius_mm': 10}}]."
        )
    return given


def _with_mask_files(given: Mapping[str, Any], as_file: AsFile) -> dict[str, Any]:
    """Return a region's keys with files in place of images, and lists in place of arrays."""
    keys = {name: v.tolist() if hasattr(v, "tolist") else v for name, v in given.items()}
    if isinstance(mask := given.get("mask"), list | tuple):
        keys["mask"] = [as_file(each, "mask") for each in mask]
    elif mask is not None:
        keys["mask"] = as_file(mask, "mask")
    if "largest_cluster" in given:
        keys["largest_cluster"] = map_keys(given["largest_cluster"], "map", as_file)
    for operation in given.keys() & set(OPERATIONS):
        parts = listed_regions(operation, given[operation] or ())
        keys[operation] = [_with_mask_files(part, as_file) for part in parts]
    return keys
