"""Ways to begin: a demo on built-in heads, and files to copy."""

from pathlib import Path

from hpcfield.api.common import ClusterLike, PathLike, output
from hpcfield.api.studies import Status, run
from hpcfield.formats.demo import write_demo
from hpcfield.formats.templates import write_templates


def demo(out: PathLike = "demo", *, cluster: ClusterLike = None, progress: bool = True) -> Status:
    """Write a study of three phantom heads into a folder, and run it. Phantoms are not anatomy."""
    return run(write_demo(output(out)), cluster=cluster, progress=progress)


def init(folder: PathLike) -> list[Path]:
    """Write workflows/, cluster_configs/ and slurm/ into a folder. No file is overwritten."""
    return write_templates(output(folder))
