"""Electric fields of transcranial magnetic stimulation for whole cohorts.

The names in `__all__` are the public API. Every submodule but `plot` is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcfield.errors import ComputeError, InputError, ResultWarning
from hpcfield.version import __version__

if TYPE_CHECKING:
    from hpcfield import plot
    from hpcfield.api.bases import basis, sweep
    from hpcfield.api.checking import check
    from hpcfield.api.coils import check_coils, fit_coil
    from hpcfield.api.currents import leadfield, tes
    from hpcfield.api.exporting import export
    from hpcfield.api.magnetic import bfield
    from hpcfield.api.mapping import atlas, motor_map
    from hpcfield.api.meshing import mesh
    from hpcfield.api.poses import convert_poses
    from hpcfield.api.realtime import Evaluator
    from hpcfield.api.reporting import write_report
    from hpcfield.api.serving import serve
    from hpcfield.api.simulation import simulate
    from hpcfield.api.starters import demo, init
    from hpcfield.api.studies import plan, run, status, verify
    from hpcfield.api.submission import submit
    from hpcfield.api.targeting import optimize
    from hpcfield.api.uncertainties import uncertainty
    from hpcfield.api.viewing import view
    from hpcfield.model.coil import Coil
    from hpcfield.model.optimum import Optimum
    from hpcfield.model.poses import Poses
    from hpcfield.model.subject import Subject

__all__ = [
    "Coil",
    "ComputeError",
    "Evaluator",
    "InputError",
    "Optimum",
    "Poses",
    "ResultWarning",
    "Subject",
    "__version__",
    "atlas",
    "basis",
    "bfield",
    "check",
    "check_coils",
    "convert_poses",
    "demo",
    "export",
    "fit_coil",
    "init",
    "leadfield",
    "mesh",
    "motor_map",
    "optimize",
    "plan",
    "plot",
    "run",
    "serve",
    "simulate",
    "status",
    "submit",
    "sweep",
    "tes",
    "uncertainty",
    "verify",
    "view",
    "write_report",
]


_MODULES = {
    "api.bases": ("basis", "sweep"),
    "api.checking": ("check",),
    "api.coils": ("check_coils", "fit_coil"),
    "api.currents": ("leadfield", "tes"),
    "api.exporting": ("export",),
    "api.magnetic": ("bfield",),
    "api.mapping": ("atlas", "motor_map"),
    "api.meshing": ("mesh",),
    "api.poses": ("convert_poses",),
    "api.realtime": ("Evaluator",),
    "api.reporting": ("write_report",),
    "api.serving": ("serve",),
    "api.simulation": ("simulate",),
    "api.starters": ("demo", "init"),
    "api.studies": ("plan", "run", "status", "verify"),
    "api.submission": ("submit",),
    "api.targeting": ("optimize",),
    "api.uncertainties": ("uncertainty",),
    "api.viewing": ("view",),
    "model.coil": ("Coil",),
    "model.optimum": ("Optimum",),
    "model.poses": ("Poses",),
    "model.subject": ("Subject",),
}


def __getattr__(name: str) -> Any:
    """Import on first use: NumPy, Numba and Dask take seconds, and `--help` needs none of them."""
    if name == "plot":
        return import_module("hpcfield.plot")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"hpcfield.{module}"), name)
    raise AttributeError(f"module 'hpcfield' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
