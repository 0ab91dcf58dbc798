"""Where charm and headreco keep a subject's files."""

import glob
import os
from pathlib import Path
from typing import Literal

from hpcfield.errors import InputError

Item = Literal["cap", "warp", "tensor", "central", "sphere", "t1"]

_PREFIX = "m2m_"
_LOGS = ("charm_log.html", "headreco_log.html")
_PLACES: dict[Item, tuple[str, ...]] = {
    "cap": ("eeg_positions/EEG10-10_UI_Jurak_2007.csv", "eeg_positions/Fiducials.csv"),
    "warp": ("toMNI/MNI2Conform_nonl.nii.gz", "toMNI/MNI2Conform_nonl.nii"),
    "tensor": (
        "DTI_coregT1_tensor.nii.gz",
        "../d2c_{id}/dti_results_T1space/DTI_conf_tensor.nii.gz",
    ),
    "central": ("surfaces/{side}.central.gii", "segment/cat/surf/{side}.central.T1fs_conform.gii"),
    "sphere": (
        "surfaces/{side}.sphere.reg.gii",
        "segment/cat/surf/{side}.sphere.reg.T1fs_conform.gii",
    ),
    "t1": ("T1.nii.gz", "T1fs_conform.nii.gz"),
}


def mesh_of(folder: Path) -> Path:
    """Return the mesh of a subject's folder, or of a folder that holds one such, as in BIDS.

    charm keeps the mesh in m2m_<id>, and headreco beside it.
    """
    spellings = _spellings(folder)
    names = [f"{each.name.removeprefix(_PREFIX)}.msh" for each in reversed(spellings)]
    for spelling in spellings:
        for name in names:
            for path in (spelling / name, spelling.parent / name):
                if path.is_file() or path.is_symlink():
                    return path
    inner = sorted(each for each in spellings[0].glob(f"{_PREFIX}*") if each.is_dir())
    if len(inner) == 1 and inner[0].resolve().parent == spellings[-1]:
        return mesh_of(inner[0])
    if len(inner) > 1:
        remedy = f"Give one of its subjects' folders, such as {inner[0].name}."
    elif any((folder / log).exists() for log in _LOGS):
        remedy = "The segmentation seems not to have finished: see its log, and run it again."
    else:
        remedy = "Give the mesh's own path."
    raise InputError(f"{folder}: the folder holds no {names[0]}. {remedy}")


def _spellings(folder: Path) -> list[Path]:
    """Return a folder's path without dots, first with its links and then with them followed."""
    resolved = folder.resolve()
    plain = Path(os.path.normpath(folder.absolute()))
    if plain != resolved and plain.resolve() == resolved:
        return [plain, resolved]
    return [resolved]


def folder_of(head: Path) -> Path | None:
    """Return the SimNIBS folder that a head's file belongs to, however its path is spelt."""
    files = [parent / head.name for parent in _spellings(head.parent)]
    for file in [*files, head.resolve()]:
        own_name = f"{_PREFIX}{file.stem}"
        if file.parent.name == own_name:
            return file.parent
        if (file.parent / own_name).is_dir():
            return file.parent / own_name
        if file.parent.name.startswith(_PREFIX):
            return file.parent
    return next((file.parent for file in files if file.parent.name == file.stem), None)


def beside(head: Path, item: Item, side: str = "") -> Path | None:
    """Return an item of the SimNIBS folder that a head's file belongs to, if there is one."""
    folder = folder_of(head)
    if folder is None:
        return None
    for place in _PLACES[item]:
        path = folder / place.format(id=folder.name.removeprefix(_PREFIX), side=side)
        if path.is_file():
            return path
    return None


def hemispheres(head: Path, item: Item) -> tuple[Path, Path] | None:
    """Return the left and the right file of a surface, if the head's folder has both."""
    left = beside(head, item, "lh")
    right = beside(head, item, "rh")
    return (left, right) if left and right else None


def matching_paths(pattern: str, participant: str) -> list[Path]:
    """Return what a path with {participant_id} and wildcards matches for one participant.

    The part of the path that exists as it is written holds no wildcards, and nor does the name.
    """
    parts = list(Path(pattern).parts)
    root = Path()
    while parts and os.path.lexists(root / parts[0].replace("{participant_id}", participant)):
        root /= parts.pop(0).replace("{participant_id}", participant)
    if not parts:
        return [root]
    rest = "/".join(parts).replace("{participant_id}", glob.escape(participant))
    matches = glob.glob(rest, root_dir=root, recursive=True)  # noqa: PTH207
    return [root / match for match in sorted(matches)]
