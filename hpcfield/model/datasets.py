"""Results in memory as xarray Datasets, with the same variables as in stores."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfield.store.layout import Variable

if TYPE_CHECKING:
    import xarray

_FIELDS = ("E", "mean_E", "value")
_UNITS = {"_mm": "mm", "_deg": "degree", "_a_per_us": "A/µs"}  # by the ending of a name


def error_variable(poses: int, poses_per_file: int) -> Variable:
    """Describe the numerical error of each pose's field."""
    return Variable(
        {"pose": poses},
        "the estimated numerical error of E, relative, over all points; NaN where not estimated",
        file={"pose": min(poses_per_file, poses)},
    )


def as_dataset(
    data: Mapping[str, Variable], coordinates: Mapping[str, Variable], attributes: Mapping[str, Any]
) -> "xarray.Dataset":
    """Make a Dataset of variables whose values are known."""
    import xarray  # slow to import, and commands do without it

    return xarray.Dataset(
        {name: _as_xarray(name, variable) for name, variable in data.items()},
        {name: _as_xarray(name, variable) for name, variable in coordinates.items()},
        dict(attributes),
    )


def _as_xarray(name: str, variable: Variable) -> "xarray.Variable":
    import pandas
    import xarray

    attributes = {"description": variable.description}
    if name in _FIELDS:
        attributes["units"] = "V/m"
    for ending, unit in _UNITS.items():
        if name.endswith(ending):
            attributes["units"] = unit
    values = np.asarray(variable.values)
    if name in variable.dims:
        return xarray.IndexVariable(name, pandas.Index(values.tolist()), attributes, fastpath=True)
    # Without `fastpath`, xarray imports Dask to see whether the values are one of its arrays.
    return xarray.Variable(tuple(variable.dims), values, attributes, fastpath=True)
