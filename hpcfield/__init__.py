"""Electric fields of transcranial magnetic stimulation for whole cohorts.

The names in `__all__` are the public API. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcfield.errors import ComputeError, InputError, ResultWarning
from hpcfield.version import __version__

if TYPE_CHECKING:
    from hpcfield.api.fields import basis, simulate, sweep
    from hpcfield.api.starters import demo, init
    from hpcfield.api.studies import plan, run, status, verify
    from hpcfield.api.submission import submit
    from hpcfield.api.targeting import optimize, uncertainty

__all__ = [
    "ComputeError",
    "InputError",
    "ResultWarning",
    "__version__",
    "basis",
    "demo",
    "init",
    "optimize",
    "plan",
    "run",
    "simulate",
    "status",
    "submit",
    "sweep",
    "uncertainty",
    "verify",
]


def __getattr__(name: str) -> Any:
    """Import on first use: NumPy, Numba and Dask take seconds, and `--help` needs none of them."""
    if name in __all__:
        for module in ("fields", "targeting", "studies", "submission", "starters"):
            function = getattr(import_module(f"hpcfield.api.{module}"), name, None)
            if callable(function):
                return function
    raise AttributeError(f"module 'hpcfield' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
