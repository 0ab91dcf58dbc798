"""The uncertainty of a target's field, in a store."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hpcfield.api.common import ClusterLike, PathLike, finished_store, output, run_job
from hpcfield.engine.job import Job
from hpcfield.errors import InputError
from hpcfield.jobs.conductivity import ConductivityJob
from hpcfield.jobs.placement import PlacementJob
from hpcfield.jobs.provenance import head_behind, solver_behind
from hpcfield.options.uncertainty import PlacementOptions, UncertaintyKind

if TYPE_CHECKING:
    import xarray

_KIND = UncertaintyKind.defaults()
_PLACEMENT = PlacementOptions.defaults()


def uncertainty(
    optimum: PathLike,
    *,
    out: PathLike,
    of: str = _KIND.of,
    samples: int | None = None,
    seed: int = _PLACEMENT.seed,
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
    """Find how much a target's field varies with errors of placement, or with conductivities.

    `ranges` applies to conductivities, and the nine arguments before it to placement. None stands
    for the default, which `hpcfield uncertainty --help` gives.

    Parameters
    ----------
    optimum : path
        The store that `optimize` wrote.
    out : path
        The Zarr store to write. If it is unfinished, the call resumes it.
    of : str
        What is uncertain: "placement" or "conductivity".
    samples : int, optional
        The number of sampled errors, or of sets of conductivities. Each of those takes a solve.
    seed : int
        The seed of all random choices.
    distribution : str, optional
        Errors are "uniform" within their sizes, or "gaussian" with those standard deviations.
    position_mm : float, optional
        The size of the error along the scalp, in mm.
    angle_deg : float, optional
        The size of the error of the handle's angle, in degrees.
    lift_mm : float, optional
        The size of the error away from the head, in mm.
    tilt_deg : float, optional
        The size of the tilt of the coil's axis, in degrees.
    quantiles : sequence of float, optional
        The quantiles to report, in rising order.
    robust : str, optional
        What the robust optimum maximises: the "mean", or the lowest "quantile".
    step_mm : float, optional
        The step in mm between the intended positions at which errors are sampled.
    step_deg : float, optional
        The step in degrees between the intended handle angles at which errors are sampled.
    ranges : mapping, optional
        The lowest and the highest conductivity in S/m, by tag or tissue name. If any is given, only
        those tissues vary.
    cluster : path or mapping, optional
        A cluster file, or its keys as in ``{"workers": 2, "threads": 1}``. By default the work runs
        on this machine.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    xarray.Dataset
        The store, read lazily, with the statistics in V/m at 1 A/µs. `attrs["findings"]` has the
        robust optimum, or each tissue's share of the variance.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    search = finished_store(optimum, "optimize")
    shared: dict[str, Any] = {
        "out": output(out),
        "optimum": search,
        "samples": samples,
        "seed": seed,
    }
    errors = {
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
    job: Job
    if UncertaintyKind.checked(of=of).of == "placement":
        _refuse_given({"ranges": ranges}, of)
        job = PlacementJob.checked(**shared, **errors)
    else:
        _refuse_given(errors, of)
        store = search.open("optimize")
        solving = {"head": head_behind(store), **solver_behind(store)}
        job = ConductivityJob.checked(**shared, **solving, ranges=ranges)
    return run_job(job, cluster, progress)


def _refuse_given(arguments: Mapping[str, Any], kind: str) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{name} does not apply to the uncertainty of {kind}. Leave it out.")
