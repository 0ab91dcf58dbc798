"""Fixtures that many tests share."""

import lzma
import os
from pathlib import Path

import pytest
from hypothesis import settings

from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import phantom

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of real inputs and reference results."""
    folder = Path(os.environ.get("HPCFIELD_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        pytest.skip(f"no reference data in {folder}; set HPCFIELD_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def real_mesh(shared, tmp_path_factory):
    """A function from 'coarse', 'medium' or 'full' to the path of that mesh, unpacked."""
    folder = tmp_path_factory.mktemp("heads")

    def unpacked(name):
        path = folder / f"{name}.msh"
        if not path.exists():
            path.write_bytes(lzma.decompress((shared / f"data/heads/{name}.msh.xz").read_bytes()))
        return path

    return unpacked


@pytest.fixture(scope="session")
def small_head():
    return make_head(phantom(1, divisions=7))
