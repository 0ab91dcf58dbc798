"""From the public functions' arguments to jobs, and from stores back to results."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.anatomy.tissues import conductivities_by_tag
from hpcfield.batch.clusters.config import Cluster
from hpcfield.batch.driver import run_cohort
from hpcfield.batch.heads import HeadInput
from hpcfield.batch.inputs import FileInput, StoreInput, existing_file
from hpcfield.batch.job import Job
from hpcfield.errors import InputError
from hpcfield.store.store import Store

if TYPE_CHECKING:
    import xarray

PathLike = str | os.PathLike[str]
ClusterLike = PathLike | Mapping[str, Any] | None  # a cluster file, or the keys of one
Conductivities = Mapping[int, float] | Mapping[str, float] | Mapping[int | str, float] | None


def cluster_of(cluster: ClusterLike) -> Cluster:
    if cluster is None or isinstance(cluster, Mapping):
        found, base = Cluster.checked(**(cluster or {})), Path()
    else:
        found, base = Cluster.read(Path(cluster)), Path(cluster).parent
    files = found.model_dump(include={"tls_ca_file", "tls_cert", "tls_key"}, exclude_none=True)
    return found.model_copy(update={k: str(existing_file(v, base)) for k, v in files.items()})


def output(path: PathLike) -> Path:
    return Path(path).expanduser().resolve()


def new_file(path: PathLike, overwrite: bool) -> Path:
    if output(path).is_dir() or (output(path).exists() and not overwrite):
        raise InputError(f"{path}: this exists. Choose another name, or give --overwrite.")
    return output(path)


def head_input(
    head: PathLike,
    out: PathLike | None = None,
    conductivities: Conductivities = None,
    anisotropy: str | None = None,
    tensor: PathLike | None = None,
) -> HeadInput:
    """The mesh of a label volume is kept beside the store `out`."""
    table = conductivities_by_tag(conductivities or {})
    given = HeadInput.of(os.fspath(head), table, mapping=anisotropy, tensor=FileInput.of(tensor))
    return given.meshed_into(output(out).parent) if out else given


def finished_store(path: PathLike, *kinds: str) -> StoreInput:
    given = StoreInput(path=output(path))
    if not given.open(*kinds).complete:
        raise InputError(
            f"{path}: this store is unfinished or damaged. Run the command that makes it again; "
            "that resumes it."
        )
    return given


def computed(job: Job, cluster: ClusterLike, progress: bool) -> "xarray.Dataset":
    """Run one job, and open its store with the headline results among its attributes."""
    run_cohort({"": [job]}, job.out.parent, cluster_of(cluster), progress=progress)
    import xarray  # slow to import, and not needed to refuse bad input

    (findings, cautions), data = (
        job.findings(Store(job.out)),
        xarray.open_zarr(job.out, chunks=None),
    )
    notes = data.attrs["notes"] + cautions
    return data.assign_attrs(findings=findings, headline=job.headline(findings), warnings=notes)
