"""The arrays of a registration store."""

from pathlib import Path

from hpcfield.anatomy.registration import MniMap
from hpcfield.anatomy.volumes import Volume
from hpcfield.store.layout import constant_variable
from hpcfield.store.store import Store, complete_store


def write_warp(store: Store, mni: MniMap) -> None:
    """Write a deformable registration, with the affine fit that it started from."""
    assert mni.warp
    store.add_variables(
        {
            "position_m": constant_variable(
                mni.warp.values, "i j k axis", "in the head, for each voxel of MNI space"
            ),
            "voxel_to_mni_m": constant_variable(mni.warp.affine, "row column", "from i, j and k"),
            "affine_fit_m": constant_variable(
                mni.affine, "row column", "from MNI space to the head"
            ),
        }
    )


def stored_warp(path: Path, registration: str) -> MniMap | None:
    """Return the map, if a complete store has it for the registration with this fingerprint."""
    store = complete_store(path, "registration", registration)
    if store is None:
        return None
    warp = Volume(store.read("position_m"), store.read("voxel_to_mni_m"))
    return MniMap(store.read("affine_fit_m"), warp)
