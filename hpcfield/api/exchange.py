"""Poses and coils on their way between other tools and this one."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcfield.api.common import PathLike, head_input, new_file
from hpcfield.arrays import A_PER_US, MM, Floats
from hpcfield.batch.frames import site_finder
from hpcfield.batch.inputs import CoilInput
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.reference_sphere import sphere_field
from hpcfield.errors import InputError, ResultWarning
from hpcfield.formats.coils import assembly_toml, read_flexible
from hpcfield.formats.poses import read_poses, write_poses
from hpcfield.formats.sites import SiteFinder
from hpcfield.store.atomic import write_atomically
from hpcfield.store.variables import in_mm
from hpcfield.targeting.fitting import fit_to_scalp

_PLAUSIBLE = (0.1, 10.0)  # V/m at 1 A/µs; commercial coils give about 1 to 2


@dataclass(frozen=True)
class CoilCheck:
    """A coil, and its field 15 mm deep in a sphere of radius 85 mm."""

    name: str
    elements: int
    has_casing: bool
    max_didt_a_per_us: float | None
    peak_v_per_m: float  # at 1 A/µs
    half_depth_mm: float


@dataclass(frozen=True)
class CoilFit:
    coil: Path  # a coil file that has the fitted shape
    poses: Path
    matrix_mm: Floats
    deformations: list[float]
    mean_distance_mm: float


def convert_poses(
    file: PathLike,
    *,
    out: PathLike,
    head: PathLike | None = None,
    cap: PathLike | None = None,
    image: PathLike | None = None,
    overwrite: bool = False,
) -> int:
    """Convert between CSV and navigators' files, by their endings; return the number of poses.

    Positions on the scalp need the `head`. With the T1 as `image`, ANT's files are tied to it.
    """
    path, t1 = new_file(out, overwrite), Path(image) if image else None
    given = head_input(head) if head else None
    finder = (
        site_finder(lambda: given, given.beside("cap", cap))
        if given
        else SiteFinder(Path(cap) if cap else None)
    )
    table = read_poses(Path(file), finder, image=t1)
    if table.values.ndim == 2 and head is None:
        raise InputError(f"{file}: it gives positions on a scalp. Name the head too.")
    matrices = table.on(given.load().scalp).matrices if given else table.values
    for note in table.notes + write_poses(path, table.names, matrices, table.didt, t1):
        warnings.warn(note, ResultWarning, stacklevel=2)
    return len(matrices)


def check_coils(sources: Sequence[PathLike] = ()) -> list[CoilCheck]:
    """Read and check coils, by default the built-in ones, and give their field in a sphere."""
    checks = []
    for source in [sources] if isinstance(sources, str | os.PathLike) else sources or BUILTIN_COILS:
        coil = CoilInput.of(os.fspath(source)).load()
        field, most = sphere_field(coil), coil.max_didt and coil.max_didt / A_PER_US
        if not _PLAUSIBLE[0] < field.peak < _PLAUSIBLE[1]:
            text = f"{source}: it makes {field.peak:.2g} V/m, and most 1 to 2. Check its units."
            warnings.warn(text, ResultWarning, stacklevel=2)
        casing = coil.casing is not None
        checks.append(
            CoilCheck(
                coil.name, len(coil.positions), casing, most, field.peak, field.half_depth / MM
            )
        )
    return checks


def fit_coil(
    head: PathLike,
    *,
    coil: PathLike,
    out: PathLike,
    poses: PathLike | None = None,
    hair_mm: float = 1.0,
    overwrite: bool = False,
) -> CoilFit:
    """Bring a coil as near the scalp as its deformations allow, from one pose or from the vertex.

    The shape goes to `out`, a .toml file that serves as a coil, and the pose to a .csv beside it.
    """
    if Path(out).suffix != ".toml" or not 0 <= hair_mm <= 30:
        raise InputError(f"{out}: end the name in .toml, and give 0 to 30 mm of hair.")
    shape, placed = new_file(out, overwrite), new_file(Path(out).with_suffix(".csv"), overwrite)
    source = CoilInput.of(os.fspath(coil)).source
    given = head_input(head)
    flexible, scalp, cap = read_flexible(source), given.load().scalp, given.beside("cap")
    table = read_poses(Path(poses), site_finder(lambda: given, cap)) if poses else None
    starts = table.on(scalp).matrices if table else [None]
    if len(starts) != 1:
        raise InputError(f"{poses}: it holds {len(starts)} poses. Give the one to start from.")
    matrix, parameters, distance = fit_to_scalp(flexible, scalp, starts[0], hair_mm * MM)
    write_atomically(shape, assembly_toml(source, parameters.tolist()))
    write_poses(placed, ["fitted"], matrix[None], np.array([A_PER_US]))
    return CoilFit(shape, placed, in_mm(matrix), parameters.tolist(), distance / MM)
