import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from hpcfield.errors import ComputeError
from hpcfield.store import lifecycle
from hpcfield.store.layout import Variable

VALUES = np.random.default_rng(0).random((5, 70_000, 3), np.float32)
DIMS = dict(zip(("row", "point", "xyz"), VALUES.shape, strict=True))


LAYOUTS = {
    "plain": {},
    "shards": {"chunk": {"row": 1, "point": 7500}},
    "compressed shards": {"chunk": {"row": 1, "point": 7500}, "rounded": True},
}


def new_store(path, layout="plain"):
    """Its files are large enough to be mapped, and those at both edges are partly empty."""
    variables = {"a": Variable(DIMS, "", {"row": 3, "point": 30_000}, **LAYOUTS[layout])}
    return lifecycle.create(path, {"kind": "trial", "key": "", "sizes": {}}, variables, {})


@pytest.fixture(scope="module", params=LAYOUTS)
def filled(tmp_path_factory, request):
    store = new_store(tmp_path_factory.mktemp("store") / "s.zarr", request.param)
    store.write("a", VALUES)
    return store


def parts(size):
    ends = st.none() | st.integers(-size, size + 5)
    return st.integers(-size, size - 1) | st.builds(slice, ends, ends)


@given(parts(5), parts(70_000))
def test_any_region_reads_as_it_was_written(filled, rows, points):
    np.testing.assert_array_equal(filled.read("a", rows, points), VALUES[rows, points], strict=True)


def test_zarr_reads_the_same(filled):
    np.testing.assert_array_equal(zarr.open_array(filled.path / "a")[:], VALUES)


def test_only_whole_files_are_written_and_the_rest_cannot_be_read(tmp_path):
    store = new_store(tmp_path / "s.zarr")
    with pytest.raises(ValueError, match="part of a file"):
        store.write("a", VALUES[:2], slice(2))
    store.write("a", VALUES[3:], slice(3, 5))
    assert store.written == {f"a/c.1.{column}.0" for column in range(3)}
    np.testing.assert_array_equal(store.read("a", slice(3, 4)), VALUES[3:4])
    with pytest.raises(ComputeError, match=r"'a' is damaged .*a/c\.0\."):
        store.read("a", slice(2, 4))


@pytest.mark.parametrize(
    "harm", [lambda data: b"oops" + data[4:], lambda data: data[:-8], lambda _: b""]
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_damaged_file_is_never_read(tmp_path, harm, layout):
    store = new_store(tmp_path / "s.zarr", layout)
    store.write("a", VALUES)
    path = store.path / "a/c.0.1.0"
    path.write_bytes(harm(path.read_bytes()))
    with pytest.raises(ComputeError, match="'a' is damaged"):
        store.read("a")
