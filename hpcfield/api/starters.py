"""Ways to begin: a demo on built-in heads, and files to copy."""

from pathlib import Path

from hpcfield.api.common import ClusterLike, PathLike, output
from hpcfield.api.studies import Status, run
from hpcfield.formats.demo import write_demo
from hpcfield.formats.templates import write_templates


def demo(out: PathLike = "demo", *, cluster: ClusterLike = None, progress: bool = True) -> Status:
    """Write a small study into a folder, and run it.

    The study compares three ways to place the coil over the left prefrontal cortex, and their
    doses. Its four heads are warps of fsaverage, whose CSF, skull and scalp are not anatomy.

    Parameters
    ----------
    out : path
        A new or empty folder. The folder of an earlier demo is resumed, with your changes to it.
    cluster : path or mapping, optional
        A cluster file, or its keys as in ``{"workers": 2, "threads": 1}``. By default the work runs
        on this machine.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    Status
        The state and the findings of each store, and the path of the report.

    Raises
    ------
    InputError
        If the folder holds other files, or an argument is wrong.
    ComputeError
        If the work fails. What is finished is kept.
    """
    return run(write_demo(output(out)), cluster=cluster, progress=progress)


def init(folder: PathLike) -> list[Path]:
    """Write example studies, cluster files and job scripts. No file is overwritten.

    Parameters
    ----------
    folder : path
        The folder in which the folders workflows, cluster_configs and slurm are made.

    Returns
    -------
    list of Path
        The files that were written.

    Raises
    ------
    InputError
        If a file or an argument is wrong.
    """
    return write_templates(output(folder))
