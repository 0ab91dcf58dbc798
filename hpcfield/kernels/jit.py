"""How kernels are compiled: for this CPU, cached on disk, and free of the GIL."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from hpcfield.kernels.disk_cache import enable_shared_cache
from hpcfield.kernels.first_run import watch_compilation

F = TypeVar("F", bound=Callable[..., Any])

watch_compilation()


def kernel(function: F) -> F:
    """Compile on first call. Division by zero gives inf or NaN, as in NumPy."""
    make_dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    # Without a folder to write to, or with a Numba whose private cache works in another way,
    # every process compiles for itself.
    with suppress(RuntimeError, AttributeError, ImportError, TypeError, OSError):
        compiled = make_dispatcher(function)
        enable_shared_cache(compiled, function)
        return cast(F, compiled)
    return cast(F, make_dispatcher(function))


def inlined(function: F) -> F:
    """Compile as a part of the kernels that call it. Python cannot call it, and it cannot allocate.

    It then needs no wrapper, cache or counting of references, which all take time.

    A function that computes with lanes must be called in this way. As a `kernel` it would be
    compiled twice, alone and within its caller, and the two may fuse other products. The first run
    would use the one and later runs the other, so their results would differ in the last bit.
    """
    make_dispatcher = numba.njit(
        error_model="numpy",
        forceinline=True,
        no_cfunc_wrapper=True,
        no_cpython_wrapper=True,
        _nrt=False,
    )
    return cast(F, make_dispatcher(function))
