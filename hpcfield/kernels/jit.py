"""How kernels are compiled: for this CPU, cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first call. Division by zero gives inf or NaN, as in NumPy."""
    return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy")(function))
