"""A head as closed surfaces: the TOML file that lists them with their conductivities."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcfield.anatomy.surfaces.head import Shell, SurfaceHead, make_surface_head
from hpcfield.anatomy.tissues import GREY_MATTER, TISSUES, tissue_tag
from hpcfield.arrays import MM
from hpcfield.errors import InputError, errors_at
from hpcfield.formats.files import read_toml, refuse_unknown_keys
from hpcfield.formats.listing import listed_file
from hpcfield.formats.surface_mesh import read_surface

MAX_SURFACES = 256
_UNITS = {"mm": MM, "cm": 10 * MM, "m": 1.0}
_KEYS = ("file", "inside", "outside", "name", "grey_matter", "scanner_ras")


@dataclass(frozen=True)
class _Entry:
    path: Path
    name: str
    inside: float
    outside: float
    grey_matter: bool
    scanner_ras: bool


def read_surface_head(path: Path) -> SurfaceHead:
    """Read and check the surfaces that a TOML file lists."""
    unit, entries = _listing(path)
    shells = []
    for entry in entries:
        with errors_at(f"{path}, surface '{entry.name}'"):
            surface = read_surface(entry.path, unit, scanner_ras=entry.scanner_ras)
        shells.append(Shell(entry.name, surface, entry.inside, entry.outside, entry.grey_matter))
    with errors_at(path):
        return make_surface_head(shells)


def surface_files(path: Path) -> list[Path]:
    """Return the files that the TOML file names, in its order and without itself."""
    return [entry.path for entry in _listing(path)[1]]


def _listing(path: Path) -> tuple[float, list[_Entry]]:
    document = read_toml(path)
    with errors_at(path):
        _check_keys(document, ("surfaces", "unit"))
        unit = str(document.get("unit", "mm")).strip().lower()
        tables = document.get("surfaces")
        if unit not in _UNITS:
            raise InputError(f"the unit '{unit}' is unknown. Choose from: {', '.join(_UNITS)}.")
        if not (tables and isinstance(tables, list) and all(isinstance(t, dict) for t in tables)):
            raise InputError(
                "it lists no surfaces. Give each a [[surfaces]] table, in double brackets, with "
                "the keys file, inside and outside."
            )
        if len(tables) > MAX_SURFACES:
            raise InputError(
                f"{len(tables)} surfaces are over the limit of {MAX_SURFACES}. Put those with the "
                "same conductivities in one file."
            )
    entries: list[_Entry] = []
    for number, table in enumerate(tables, start=1):
        with errors_at(f"{path}, [[surfaces]] number {number}"):
            entry = _entry(table, path)
            if any(entry.name == earlier.name for earlier in entries):
                raise InputError(
                    f"an earlier surface is also called '{entry.name}'. Remove one, or give each "
                    "its own `name`."
                )
            entries.append(entry)
    return _UNITS[unit], entries


def _check_keys(table: dict[str, Any], known: tuple[str, ...]) -> None:
    if "unit" in table and "unit" not in known:
        raise InputError("`unit` holds for all surfaces. Move it above the first table.")
    refuse_unknown_keys(table, known)


def _entry(table: dict[str, Any], listing: Path) -> _Entry:
    _check_keys(table, _KEYS)
    for key in _KEYS[:3]:
        if key not in table:
            raise InputError(f"the key '{key}' is missing. Add it.")
    for key in ("file", "name"):
        if not (isinstance(text := table.get(key, key), str) and text.strip().isprintable()):
            raise InputError(f"{key} is {text!r}. Give text in quotes, with forward slashes.")
    for key in ("grey_matter", "scanner_ras"):
        if not isinstance(table.get(key, True), bool):
            raise InputError(f"{key} is {table[key]!r}. Write true or false, without quotes.")
    path = listed_file(listing, table["file"].strip().replace("\\", "/"))
    inside, tag = _conductivity(table, "inside")
    return _Entry(
        path,
        table.get("name", path.stem if path.suffix.lower() in (".stl", ".gii") else path.name),
        inside,
        _conductivity(table, "outside")[0],
        table.get("grey_matter", tag == GREY_MATTER),
        table.get("scanner_ras", True),
    )


def _conductivity(table: dict[str, Any], key: str) -> tuple[float, int | None]:
    """In S/m, from a number or a tissue's name, and that tissue's tag."""
    value = table[key]
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"{key} is {value!r}. Give a conductivity in S/m, or a tissue's name.")
    if str(value).strip().lower() == "air":
        return 0.0, None
    try:
        return float(value), None
    except ValueError:
        with errors_at(key):
            tag = tissue_tag(str(value))
        return dict(TISSUES.values())[tag], tag
