"""Files that are read whole: all parcels of an atlas, and signed maps."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcfield.anatomy.regions import Mask
from hpcfield.errors import InputError
from hpcfield.formats.label_names import label_names
from hpcfield.formats.nifti import read_label_image
from hpcfield.formats.vertex_maps.patches import SurfaceFile

MAX_PARCELS = 2000

_NO_CORTEX = re.compile(r"unknown|\?+|corpus.?callosum|.*medial.?wall", re.IGNORECASE)


def read_signed_map(path: Path) -> Mask:
    """Read a volume of values with either sign."""
    image = read_label_image(path)
    if not image.values.any():
        raise InputError(f"{path}: all its values are zero. Give the map itself.")
    return Mask(image.values, image.affine)


def read_volume_atlas(path: Path) -> tuple[Mask, list[str]]:
    """Read a volume of labels, and number its parcels from one. Their names are in that order."""
    image = read_label_image(path)
    numbers = np.unique(image.values[image.values != 0])
    _check_numbers(str(path), numbers)
    known = label_names(path)
    names = [known.get(int(number), str(int(number))) for number in numbers]
    numbered = np.where(image.values != 0, np.searchsorted(numbers, image.values) + 1, 0)
    return Mask(numbered.astype(np.float32), image.affine), _distinct(names, numbers.tolist())


def numbered_parcels(file: SurfaceFile) -> tuple[SurfaceFile, list[str]]:
    """Number the parcels of a surface atlas from one, and return their names in that order.

    The medial wall and the like are left out. A name that both hemispheres have gets "lh." or
    "rh.".
    """
    maps = []
    parcels: list[tuple[int, int, str]] = []  # each one's side, number and name
    for each in file.maps:
        present = np.unique(each.values[each.values > 0])
        if len(present):
            _check_numbers(file.place, present)
        numbered = np.zeros(len(each.values))
        for number in present.astype(int).tolist():
            name = each.names.get(number) or str(number)
            if not _NO_CORTEX.fullmatch(name):
                parcels.append((each.side, number, name))
                numbered[each.values == number] = len(parcels)
        maps.append(replace(each, values=numbered))
    _check_numbers(file.place, np.arange(1, len(parcels) + 1))
    counts = Counter(name for _, _, name in parcels)
    names = [
        f"{('lh', 'rh')[side]}.{name}" if counts[name] > 1 else name for side, _, name in parcels
    ]
    return replace(file, maps=tuple(maps)), _distinct(names, [number for _, number, _ in parcels])


def _check_numbers(place: str, numbers: np.ndarray) -> None:
    if not len(numbers) or (numbers < 0).any() or (numbers != np.rint(numbers)).any():
        raise InputError(
            f"{place}: this is no atlas, whose parcels are positive whole numbers. If it was "
            "resampled, do that again with the nearest neighbour."
        )
    if len(numbers) > MAX_PARCELS:
        raise InputError(
            f"{place}: its {len(numbers):,} parcels are over the limit of {MAX_PARCELS:,}. Give a "
            "coarser atlas."
        )


def _distinct(names: list[str], numbers: list[float]) -> list[str]:
    """Add its number to each name that stands twice."""
    counts = Counter(names)
    pairs = zip(names, numbers, strict=True)
    return [f"{name} ({number:.0f})" if counts[name] > 1 else name for name, number in pairs]
