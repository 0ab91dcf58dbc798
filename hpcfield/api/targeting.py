"""The best pose for a target, and its uncertainty. Results are in `.attrs["findings"]`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.api.common import (
    ClusterLike,
    Conductivities,
    PathLike,
    computed,
    finished_store,
    head_input,
    output,
)
from hpcfield.batch.frames import Registration
from hpcfield.batch.goals import AvoidTable, GoalInput, RegionTable
from hpcfield.batch.heads import head_behind
from hpcfield.batch.inputs import CoilInput
from hpcfield.batch.jobs.conductivity import ConductivityJob
from hpcfield.batch.jobs.optimize import OptimizeJob
from hpcfield.batch.jobs.placement import PlacementJob
from hpcfield.errors import InputError, suggest
from hpcfield.store.layout import METADATA

if TYPE_CHECKING:
    import xarray


def optimize(
    head: PathLike,
    *,
    coil: PathLike,
    out: PathLike,
    target_mm: Sequence[float] | None = None,
    roi_radius_mm: float = 5.0,
    space: str = "subject",
    warp: PathLike | None = None,
    mask: PathLike | None = None,
    labels: Sequence[int] = (),
    objective: str | None = None,
    direction: Sequence[float] | None = None,
    avoid: Sequence[Mapping[str, Any]] = (),
    search_radius_mm: float = 20.0,
    step_mm: float = 1.0,
    step_deg: float = 1.0,
    distance_mm: float = 4.0,
    hair_mm: float = 0.0,
    handle_deg: Sequence[float] | None = None,
    clearance: str = "lift",
    normal_radius_mm: float = 12.0,
    tolerance: float = 1e-3,
    wanted_v_per_m: float = 100.0,
    solver: str = "fem",
    solver_options: Mapping[str, Any] | None = None,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: PathLike | None = None,
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Map the field in a target over coil positions and angles, and find the best pose.

    `head` may also be a basis store, and then nothing is solved. The target is the grey matter in
    a sphere round `target_mm`, or in a NIfTI `mask` of weights or of atlas `labels`. `objective`
    is "magnitude", "direction", "normal" or, from a basis, "mean-magnitude". Each of `avoid` has
    `centre_mm` and `radius_mm`, or `mask` and `labels`, and a `weight`; they need a basis.

    With the `space` "mni", regions and direction are carried over by the `warp`, by default that of
    the head's SimNIBS folder; without one, by an approximate affine fit.
    """
    source: dict[str, Any]
    if (output(head) / METADATA).is_file():
        if conductivities or anisotropy or tensor or solver != "fem" or solver_options:
            raise InputError(f"{head}: a basis fixes solver and conductivities. Leave them out.")
        source = {"basis": finished_store(head, "basis")}
    else:
        source = {"head": head_input(head, out, conductivities, anisotropy, tensor)}
    if space not in ("subject", "mni") or (warp and space != "mni"):
        raise InputError(f"the space is '{space}'. Give subject, or mni, which alone takes a warp.")
    registration = None
    if space == "mni":
        given = source.get("head") or head_behind(source["basis"].open("basis"))["head"]
        registration = Registration(head=given, warp=given.beside("warp", warp))
    target = RegionTable.checked(
        centre_mm=target_mm, radius_mm=roi_radius_mm, mask=mask, labels=labels
    )
    job = OptimizeJob.checked(
        **source,
        coil=CoilInput.of(os.fspath(coil)),
        goal=GoalInput.checked(
            target=target.anchored(Path()),
            objective=objective,
            direction=direction,
            registration=registration,
            avoid=[AvoidTable.checked(**each).anchored(Path()) for each in avoid],
        ),
        search_radius_mm=search_radius_mm,
        step_mm=step_mm,
        step_deg=step_deg,
        distance_mm=distance_mm,
        hair_mm=hair_mm,
        handle_deg=handle_deg,
        clearance=clearance,
        normal_radius_mm=normal_radius_mm,
        tolerance=tolerance,
        wanted_v_per_m=wanted_v_per_m,
        solver=solver,
        solver_options=solver_options,
        out=output(out),
    )
    return computed(job, cluster, progress)


def uncertainty(
    optimum: PathLike,
    *,
    out: PathLike,
    of: str = "placement",
    samples: int | None = None,
    seed: int = 0,
    distribution: str | None = None,
    position_mm: float | None = None,
    angle_deg: float | None = None,
    lift_mm: float | None = None,
    tilt_deg: float | None = None,
    quantiles: Sequence[float] | None = None,
    robust: str | None = None,
    step_mm: float | None = None,
    step_deg: float | None = None,
    ranges: Mapping[Any, Sequence[float]] | None = None,
    cluster: ClusterLike = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Monte Carlo on the store that `optimize` wrote, `of` "placement" or "conductivity".

    Placement: 10,000 samples at nominal poses 2 mm and 10° apart. The errors are "uniform" within,
    or "gaussian" with deviations of, `position_mm` (5), `angle_deg` (10), `lift_mm` and `tilt_deg`
    (0). The `robust` optimum has the best "mean", or the best lowest "quantile".

    Conductivity: 64 solves at the best pose. `ranges` maps tissues to (low, high) in S/m; without
    it, every tissue varies by a factor of 1.5 either way.
    """
    given = finished_store(optimum, "optimize")
    common: dict[str, Any] = {
        "optimum": given,
        "samples": samples,
        "seed": seed,
        "out": output(out),
    }
    placement = {
        "distribution": distribution,
        "position_mm": position_mm,
        "angle_deg": angle_deg,
        "lift_mm": lift_mm,
        "tilt_deg": tilt_deg,
        "quantiles": quantiles,
        "robust": robust,
        "step_mm": step_mm,
        "step_deg": step_deg,
    }
    unused: dict[str, Mapping[str, Any]] = {
        "placement": {"ranges": ranges},
        "conductivity": placement,
    }
    if of not in unused:
        raise InputError(f"there is no uncertainty of '{of}'. {suggest(of, unused)}")
    for name, value in unused[of].items():
        if value is not None:
            raise InputError(f"{name} does not apply to the uncertainty of {of}. Leave it out.")
    if of == "placement":
        return computed(PlacementJob.checked(**common, **placement), cluster, progress)
    job = ConductivityJob.checked(**common, **head_behind(given.open("optimize")), ranges=ranges)
    return computed(job, cluster, progress)
