"""From the public functions' arguments to jobs, and from stores back to results."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.analysis.plausibility.doubts import trusting, untrusted
from hpcfield.api.results import result_of
from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.driver import run_cohort
from hpcfield.engine.inputs import StoreInput
from hpcfield.engine.job import Job
from hpcfield.errors import InputError
from hpcfield.formats.memory import is_path
from hpcfield.options.inputs import existing_file
from hpcfield.store.store import Store

if TYPE_CHECKING:
    import xarray

PathLike = str | os.PathLike[str]
ClusterLike = PathLike | Mapping[str, Any] | None  # a cluster file, or the keys of one
Conductivities = Mapping[int, float] | Mapping[str, float] | Mapping[int | str, float] | None

_TLS_FILES = {"tls_ca_file", "tls_cert", "tls_key"}


def cluster_of(cluster: ClusterLike) -> Cluster:
    """Check a cluster file, or its keys. Its paths become absolute."""
    if cluster is None or isinstance(cluster, Mapping):
        found = Cluster.checked(**(cluster or {}))
        base = Path()
    else:
        file = as_file_path(cluster, "cluster")
        found = Cluster.read(file)
        base = file.parent
    files = found.model_dump(include=_TLS_FILES, exclude_none=True)
    absolute = {key: str(existing_file(name, base)) for key, name in files.items()}
    return found.model_copy(update=absolute)


def as_file_path(given: PathLike, role: str) -> Path:
    """Return an argument that can only be a path."""
    if not is_path(given):
        raise InputError(f"{role}: this is a {type(given).__name__}. Give a path.")
    return Path(given).expanduser()


def output(path: PathLike) -> Path:
    """Return the absolute path of a store, a folder or a file to write."""
    return as_file_path(path, "the store or output").resolve()


def new_file(path: PathLike, overwrite: bool, endings: tuple[str, ...] = ()) -> Path:
    """Return the absolute path of a file to write, which must not exist unless that is allowed.

    If `endings` are given, in lower case, its name must have one of them.
    """
    file = output(path)
    if endings and not file.name.lower().endswith(endings):
        *others, last = endings
        listed = f"{', '.join(others)} or {last}" if others else last
        raise InputError(f"{path}: end the name in {listed}.")
    if file.is_dir() or (file.exists() and not overwrite):
        raise InputError(f"{path}: this exists. Choose another name, or give --overwrite.")
    return file


def finished_store(path: PathLike, *kinds: str) -> StoreInput:
    """Describe a store, which must be complete and of one of these kinds."""
    given = StoreInput(path=output(path))
    if not given.open(*kinds).complete:
        raise InputError(
            f"{path}: this store is unfinished or damaged. Run the command that makes it again; "
            "that resumes it."
        )
    return given


def run_job(
    job: Job, cluster: ClusterLike, progress: bool, trust: Collection[str] = ()
) -> "xarray.Dataset":
    """Run one job, and open its store with the headline results among its attributes."""
    with trusting(trust):
        run_cohort({"": [job]}, job.out.parent, cluster_of(cluster), progress=progress)
    store = Store(job.out)
    findings = job.findings(store)
    return result_of(
        store,
        findings=findings.values,
        headline=findings.headline,
        warnings=untrusted(store.attributes["notes"] + findings.warnings, trust),
    )
