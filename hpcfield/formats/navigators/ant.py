"""ANT's .mrk files of coil targets."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.arrays import Floats
from hpcfield.errors import InputError
from hpcfield.formats.files import read_json
from hpcfield.formats.navigators.recording import Recording, vendor_rows
from hpcfield.formats.nifti import open_image
from hpcfield.version import __version__

_CONSTANTS = {
    "CoordinateSystem": "ASSOCIATED_IMAGE",
    "PositionalUnit": "mm",
    "CoilAxesConvention": "simnibs",
}


def _image_info(image: Path) -> dict[str, list[float]]:
    header = open_image(image).header
    return {
        "NIfTI_quatern": [float(header[f"quatern_{part}"]) for part in "bcd"],
        "NIfTI_qoffset": [float(header[f"qoffset_{part}"]) for part in "xyz"],
        "NIfTI_pixdim": header["pixdim"][:4].tolist(),
    }


def read_ant(path: Path, image: Path | None = None) -> Recording:
    """Read the coil targets of a file. With the T1, check that the file was made on it."""
    document = read_json(path)
    recording = Recording(path, np.eye(3))
    expected = _image_info(image) if image else {}
    try:
        for key, values in expected.items():
            if not np.allclose(
                document["Configuration"]["AssociatedImageInfo"][key], values, atol=1e-4
            ):
                raise InputError(f"{path}: its {key} is not that of {image}. Navigate on that T1.")
        for number, marker in enumerate(document["TargetMarkers"], start=1):
            if target := marker.get("CoilTarget"):
                for key, value in _CONSTANTS.items():
                    if target[key] != value:
                        raise InputError(
                            f"{path}, marker {number}: {key} is {target[key]!r}, not {value}."
                        )
                cells = [
                    cell for row in target["CoilPose"]["RigidTransformMatrix4x4"] for cell in row
                ]
                recording.add(str(target.get("Name", "")), f"marker {number}", cells)
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{path}: this is not a whole marker file ({error!r}). Export it again."
        ) from None
    return recording


def ant_file(names: list[str], matrices: Floats, image: Path | None) -> bytes:
    """Return a file of coil targets for matrices, (n, 4, 4) in m, tied to the T1 if given."""
    if not np.isfinite(matrices).all():
        raise InputError("ANT's format has no untracked poses. Write a CSV, and remove their rows.")
    configuration: dict[str, Any] = {
        "SourceInfo": {"AppName": "hpcfield", "AppVersion": __version__}
    }
    if image:
        configuration["AssociatedImageInfo"] = _image_info(image)
    markers = []
    for name, matrix in zip(names, matrices, strict=True):
        pose = {
            "RigidTransformMatrix4x4": [
                *vendor_rows(matrix, np.eye(3)).tolist(),
                [0.0, 0.0, 0.0, 1.0],
            ]
        }
        target = {"Name": name, **_CONSTANTS, "CoilInfo": {"Type": "", "Id": ""}, "CoilPose": pose}
        markers.append({"CoilTarget": target})
    return json.dumps({"Configuration": configuration, "TargetMarkers": markers}, indent=2).encode()
