"""Checking coils, and fitting a flexible one to a scalp."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.analysis.plausibility.coils import coil_doubts
from hpcfield.api.common import PathLike, new_file
from hpcfield.arrays import A_PER_US, MM, Floats, in_mm
from hpcfield.coils.builtin import BUILTIN_COILS
from hpcfield.coils.reference_sphere import sphere_field
from hpcfield.errors import InputError, warn_of
from hpcfield.formats.coils import assembly_toml, read_flexible
from hpcfield.formats.memory import head_file, is_path, memory_content
from hpcfield.formats.poses import read_poses, write_poses
from hpcfield.model.anatomy import Anatomy
from hpcfield.model.coil import Coil, CoilInput, coil_file, windings_of
from hpcfield.model.heads import HeadInput
from hpcfield.model.poses import poses_file
from hpcfield.options.lab import FitOptions
from hpcfield.store.atomic import write_atomically
from hpcfield.targeting.fitting import fit_to_scalp

_FIT = FitOptions.defaults()


@dataclass(frozen=True)
class CoilCheck:
    """A coil, and its field 15 mm deep in a sphere of radius 85 mm.

    Attributes
    ----------
    name : str
        The name that the coil's file gives it.
    elements : int
        The number of its dipoles and wire segments.
    has_casing : bool
        Whether the shape of its casing is known.
    max_didt_a_per_us : float or None
        The dI/dt at the stimulator's full output in A/µs, if the file states it.
    peak_v_per_m : float
        The largest field at that depth, in V/m at 1 A/µs.
    half_depth_mm : float
        The further depth in mm at which the field has fallen to half of that.
    """

    name: str
    elements: int
    has_casing: bool
    max_didt_a_per_us: float | None
    peak_v_per_m: float
    half_depth_mm: float


@dataclass(frozen=True)
class CoilFit:
    """A flexible coil that was fitted to a scalp.

    Attributes
    ----------
    coil : Path
        A coil file that has the fitted shape.
    poses : Path
        A poses table that has the fitted pose.
    matrix_mm : ndarray, shape (4, 4)
        That pose, in mm.
    deformations : list of float
        The value of each of the coil's deformations.
    mean_distance_mm : float
        The mean distance between the coil and the scalp, in mm.
    """

    coil: Path
    poses: Path
    matrix_mm: Floats
    deformations: list[float]
    mean_distance_mm: float


def check_coils(sources: Any = ()) -> list[CoilCheck]:
    """Read and check coils, and compute their field in a sphere.

    Parameters
    ----------
    sources : sequence
        The coils, each as anything that `Coil.load` takes; or one such coil. By default they are
        the built-in ones.

    Returns
    -------
    list of CoilCheck
        The facts of each coil, in the same order.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    if not isinstance(sources, list | tuple | np.ndarray | set | Iterator):
        sources = [sources]
    checks = []
    for source in list(sources) or BUILTIN_COILS:
        coil = Coil.load(source)
        windings = windings_of(coil)
        field = sphere_field(windings)
        doubts = coil_doubts(windings, source if is_path(source) else None)
        warn_of(doubt.text for doubt in doubts)
        check = CoilCheck(
            name=coil.name,
            elements=len(windings.positions),
            has_casing=windings.casing is not None,
            max_didt_a_per_us=coil.max_didt_a_per_us,
            peak_v_per_m=field.peak,
            half_depth_mm=field.half_depth / MM,
        )
        checks.append(check)
    return checks


def fit_coil(
    head: Any,
    *,
    coil: Any,
    out: PathLike,
    poses: Any = None,
    hair_mm: float = _FIT.hair_mm,
    overwrite: bool = False,
) -> CoilFit:
    """Bring a coil as near the scalp as its deformations allow.

    Parameters
    ----------
    head : str, path or nibabel image
        A .msh file, a SimNIBS folder, a volume of tissue labels, a .toml file of surfaces, or a
        built-in head such as "fsaverage", "sphere" or "phantom-1".
    coil : Coil, str or path
        The coil. It must be built in or have a file, to which the result refers.
    out : path
        A .toml file for the shape, which then serves as a coil. The pose goes to a .csv file beside
        it.
    poses : Poses, array, DataFrame or path, optional
        The one pose to start from. By default the coil is set down on top of the head.
    hair_mm : float
        The gap that the coil keeps to the scalp, in mm.
    overwrite : bool
        Whether a file that exists may be replaced.

    Returns
    -------
    CoilFit
        The two files, the pose and the shape.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    options = FitOptions.checked(hair_mm=hair_mm)
    shape_file = new_file(out, overwrite, (".toml",))
    pose_file = new_file(Path(out).with_suffix(".csv"), overwrite)
    source = CoilInput.of(coil_file(coil)).source
    if isinstance(source, Path) and memory_content(source):
        raise InputError("coil: the fitted coil refers to this one's file. Save it, and give that.")
    flexible = read_flexible(source)
    # Only the scalp counts here, whatever lies beneath it.
    described = HeadInput.of(head_file(head), {}, trust=["tissues"])
    anatomy = Anatomy(described, described.folder_file("cap"))
    start = None
    if poses is not None:
        file = poses_file(poses)
        starts = read_poses(file, anatomy.site_finder()).on(anatomy.scalp).matrices
        if len(starts) != 1:
            raise InputError(f"{file}: it holds {len(starts)} poses. Give the one to start from.")
        start = starts[0]
    matrix, deformations, distance = fit_to_scalp(
        flexible, anatomy.scalp, start, options.hair_mm * MM
    )
    write_atomically(shape_file, assembly_toml(str(source), deformations.tolist()))
    write_poses(pose_file, ["fitted"], matrix[None], np.array([A_PER_US]))
    return CoilFit(shape_file, pose_file, in_mm(matrix), deformations.tolist(), distance / MM)
