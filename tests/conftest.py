"""Fixtures that many tests share."""

import lzma
import os
import warnings
from pathlib import Path

import pytest
from hypothesis import settings
from studies import write_study

import hpcfield
from hpcfield.anatomy.head import make_head
from hpcfield.anatomy.phantoms import phantom
from hpcfield.anatomy.points import grey_matter_points
from hpcfield.cli.main import main
from hpcfield.formats.gmsh import write_gmsh
from hpcfield.formats.points import write_points
from hpcfield.kernels.threads import limit_threads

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


@pytest.fixture(scope="session")
def small_files(small_head, tmp_path_factory):
    """The small head as head.msh, with points.csv in its grey matter and poses.csv above it."""
    folder = tmp_path_factory.mktemp("small")
    write_gmsh(folder / "head.msh", phantom(1, divisions=7))
    write_points(folder / "points.csv", grey_matter_points(small_head, 3000))
    rows = [f"p{i},{-45 + 2 * i},{i - 20},72,{17 * i},{1 + i % 3}\n" for i in range(40)]
    header = "name,x_mm,y_mm,z_mm,angle_deg,didt_a_per_us\n"
    (folder / "poses.csv").write_text("".join([header, *rows]))
    return folder


@pytest.fixture(scope="session")
def small_basis(small_files):
    """A good basis of the small head. Tests must not change it."""
    out = small_files / "basis.zarr"
    hpcfield.basis(small_files / "head.msh", points=small_files / "points.csv", out=out)
    return out


@pytest.fixture(scope="session")
def undisturbed(small_files, tmp_path_factory):
    """The results of `studies.STUDY`. Tests must not change them."""
    study = write_study(tmp_path_factory.mktemp("undisturbed"), small_files)
    with warnings.catch_warnings(action="ignore", category=hpcfield.ResultWarning):
        hpcfield.run(study)
    return study.parent / "results"


@pytest.fixture(autouse=True, scope="session")
def no_guessed_address():
    """Dask finds its own address by pointing a socket at a public one, unless it is given one."""

    def refuse(*_args, **_named):
        raise AssertionError("Dask tried to guess its address")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distributed.utils._get_ip", refuse)
        yield


@pytest.fixture(autouse=True, scope="session")
def threads_as_in_a_run():
    with limit_threads(os.cpu_count()):
        yield


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process: (exit status, standard output, standard error)."""

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["hpcfield", *map(str, arguments)])
        with warnings.catch_warnings(action="always"), pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run
