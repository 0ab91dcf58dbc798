"""A look at input files before anything is computed from them."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import get_args

from hpcfield.analysis.plausibility.doubts import judged, untrusted
from hpcfield.anatomy.head import Mesh
from hpcfield.anatomy.meshing.mesher import rough_mesh
from hpcfield.api.common import PathLike, as_file_path, new_file
from hpcfield.api.file_checks import READERS, Reading, read_coil_file, read_head
from hpcfield.coils.builtin import BUILTIN_NAMES
from hpcfield.conventions import Check
from hpcfield.errors import InputError
from hpcfield.formats.roles import role_of
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.heads import HeadInput, LabelsInput, is_builtin_head
from hpcfield.options.inputs import FileInput, existing_file
from hpcfield.options.trust import Trust
from hpcfield.store.atomic import write_atomically
from hpcfield.store.layout import METADATA

_UNKNOWN = "unknown"


@dataclass(frozen=True)
class FileCheck:
    """What hpcfield takes one file to be, and what it finds in it.

    Attributes
    ----------
    file : str
        The file, as it was named.
    kind : str
        The input that it is taken for, such as "head", "coil", "poses", "cap", "warp" or "mask".
    content : str or None
        What it holds, in a few words; None if it cannot be read.
    units : str or None
        The units in which it is read, if it has any.
    frame : str or None
        The frame in which its positions are read, if it has any.
    warnings : tuple of str
        The warnings about what is unlikely in the file, and about what was assumed.
    error : str or None
        Why the other commands would refuse it, if they would.
    """

    file: str
    kind: str
    content: str | None = None
    units: str | None = None
    frame: str | None = None
    warnings: tuple[str, ...] = ()
    error: str | None = None


class _RoughLabels(LabelsInput):
    """Labels that are meshed only to have a scalp and a brain to compare other files with."""

    def mesh(self) -> Mesh:
        return rough_mesh(self.load())


def check(
    files: PathLike | Sequence[PathLike],
    *,
    head: PathLike | None = None,
    picture: PathLike | None = None,
    trust: Sequence[str] = (),
    overwrite: bool = False,
) -> list[FileCheck]:
    """Say what each file is taken to be, in which units and frame, and what is unlikely in it.

    Nothing is solved. A file that would be refused raises no error, but has one in its result.

    Parameters
    ----------
    files : path or sequence of path
        Any input files, SimNIBS folders, or names of built-in heads and coils.
    head : str or path, optional
        The head against which caps, poses, warps, masks and points are checked. By default it is
        the head among the files, if there is just one.
    picture : path, optional
        A .png file for one picture of that head's tissues, cap and poses. Without a head that can
        be read, none is written.
    trust : sequence of str
        The checks of plausibility whose warnings you accept: "tissues", "coil", "poses", "cap",
        "warp" or "region".
    overwrite : bool
        Whether a picture that exists may be replaced.

    Returns
    -------
    list of FileCheck
        One for each file, in their order. `head` comes before them, and the cap and the warp of its
        SimNIBS folder after them, unless the files have their own.

    Raises
    ------
    InputError
        If an argument other than the files is wrong.
    """
    trusted = Trust.checked(trust=trust).trust
    picture_file = None if picture is None else new_file(picture, overwrite, (".png",))
    given = [files] if isinstance(files, str | os.PathLike) else list(files)
    kinds, errors = _kinds_of(given, head)
    heads = [name for name, kind in kinds.items() if kind == "head"]
    main = heads[0] if head is not None or len(heads) == 1 else None
    anatomy = _main_anatomy(main, kinds, for_picture=picture is not None) if main else None
    if anatomy:
        for kind, own in (("cap", anatomy.cap), ("warp", anatomy.warp)):
            if own and kind not in kinds.values():
                kinds[str(own.path)] = kind
    checks = []
    readings = []
    for name, kind in kinds.items():
        if kind == _UNKNOWN:
            checks.append(FileCheck(name, kind, error=errors[name]))
            continue
        found, reading = _checked(name, kind, _reader(name, kind, main, anatomy), trusted)
        repeated = {text for earlier in checks for text in earlier.warnings}
        new_warnings = tuple(text for text in found.warnings if text not in repeated)
        checks.append(replace(found, warnings=new_warnings))
        if reading:
            readings.append(reading)
    if picture_file and anatomy:
        write_atomically(picture_file, _picture(anatomy, readings))
    return checks


def _kinds_of(
    files: Sequence[PathLike], head: PathLike | None
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the kind of each file by its name, and why those of unknown kind have none."""
    kinds = {} if head is None else {_name_of(head): "head"}
    errors = {}
    for name in map(_name_of, files):
        try:
            kinds.setdefault(name, _kind_of(name))
        except InputError as error:
            kinds.setdefault(name, _UNKNOWN)
            errors[name] = str(error)
    return kinds, errors


def _name_of(file: PathLike) -> str:
    return file if isinstance(file, str) else str(as_file_path(file, "files"))


def _kind_of(name: str) -> str:
    if name in BUILTIN_NAMES:
        return "coil"
    path = Path(name).expanduser()
    if (path / METADATA).is_file():
        raise InputError(f"{name}: this is a store, and no input. `hpcfield verify` checks it.")
    if is_builtin_head(name) or path.is_dir():
        return "head"
    return role_of(existing_file(name, Path()))


def _anatomy(name: str, kinds: dict[str, str]) -> Anatomy:
    """Describe a head with the first cap and warp among the files, or else with its own."""
    source = HeadInput.of(name, {}, trust=get_args(Check))
    if source.labels:
        source = source.model_copy(update={"labels": _RoughLabels(**dict(source.labels))})
    cap = next((file for file, kind in kinds.items() if kind == "cap"), None)
    warp = next((file for file, kind in kinds.items() if kind == "warp"), None)
    return Anatomy(
        source,
        FileInput.of(cap) or source.folder_file("cap"),
        FileInput.of(warp) or source.folder_file("warp"),
    )


def _main_anatomy(name: str, kinds: dict[str, str], *, for_picture: bool) -> Anatomy | None:
    """Return the head against which the other files are checked, or None if it cannot serve."""
    try:
        anatomy = _anatomy(name, kinds)
        if for_picture or len(kinds) > 1:
            _ = anatomy.head  # Read now, or else each other file would repeat its error.
    except InputError:
        return None  # The head's own result gives the reason.
    return anatomy


def _reader(
    name: str, kind: str, main: str | None, anatomy: Anatomy | None
) -> Callable[[], Reading]:
    if kind == "head":
        return lambda: read_head(anatomy if anatomy and name == main else _anatomy(name, {}))
    if name in BUILTIN_NAMES:
        return partial(read_coil_file, name, None)
    read = next(reader for role, reader in READERS.items() if role == kind)
    return partial(read, Path(name).expanduser(), anatomy)


def _checked(
    name: str, kind: str, read: Callable[[], Reading], trust: Sequence[str]
) -> tuple[FileCheck, Reading | None]:
    try:
        reading = read()
    except InputError as error:
        return FileCheck(name, kind, error=str(error)), None
    notes = list(reading.notes)
    refusal = None
    try:
        notes += judged(reading.doubts, trust)
    except InputError as error:
        refusal = str(error)
    warnings = tuple(untrusted(notes, trust))
    facts = (reading.content, reading.units, reading.frame)
    return FileCheck(name, kind, *facts, warnings, refusal), reading


def _picture(anatomy: Anatomy, readings: list[Reading]) -> bytes:
    from hpcfield.report.inputs_picture import inputs_picture  # Matplotlib is slow to import

    labels = anatomy.source.labels
    electrodes = {name: at for each in readings for name, at in each.electrodes.items()}
    poses = [matrix for each in readings if each.poses is not None for matrix in each.poses]
    return inputs_picture(anatomy.head, labels.load() if labels else None, electrodes, poses)
