"""The files that users copy and edit: workflows, cluster files and job scripts."""

from pathlib import Path

from hpcfield.errors import InputError
from hpcfield.store.atomic import write_atomically

_FOLDERS = {"workflows": "*.toml", "cluster_configs": "*.toml", "slurm": "*.sbatch"}
_PACKAGE = Path(__file__).parents[1]


def template(name: str) -> Path:
    """Return a folder of templates. It is in the package, or beside it in a checkout."""
    packed = _PACKAGE / "templates"
    return (packed if packed.is_dir() else _PACKAGE.parent) / name


def write_templates(folder: Path) -> list[Path]:
    """Copy the templates that a folder lacks, and return their paths. Existing files stay."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Give a folder.")
    written = []
    for name, pattern in _FOLDERS.items():
        for source in sorted(template(name).glob(pattern)):
            if not (path := folder / name / source.name).exists():
                write_atomically(path, source.read_bytes())
                written.append(path)
    return written
