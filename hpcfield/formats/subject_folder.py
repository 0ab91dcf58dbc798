"""Where charm and headreco keep a subject's files."""

from pathlib import Path
from typing import Literal

from hpcfield.errors import InputError

Item = Literal["cap", "warp", "tensor", "central", "sphere"]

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
}


def mesh_of(folder: Path) -> Path:
    """charm keeps the mesh in m2m_<id>, and headreco beside it."""
    name = f"{folder.resolve().name.removeprefix('m2m_')}.msh"
    for path in (folder / name, folder.parent / name):
        if path.is_file():
            return path
    raise InputError(f"{folder}: the folder holds no {name}. Give the mesh's own path.")


def beside(head: Path, item: Item, side: str = "") -> Path | None:
    """An item of the SimNIBS folder that a head's file belongs to, if there is one."""
    inside = head.parent.name.startswith("m2m_") or head.parent.name == head.stem
    folder = head.parent if inside else head.parent / f"m2m_{head.stem}"
    if not folder.is_dir():
        return None
    places = (each.format(id=folder.name.removeprefix("m2m_"), side=side) for each in _PLACES[item])
    return next((folder / place for place in places if (folder / place).is_file()), None)


def hemispheres(head: Path, item: Item) -> tuple[Path, Path] | None:
    left, right = beside(head, item, "lh"), beside(head, item, "rh")
    return (left, right) if left and right else None
