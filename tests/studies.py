"""Helpers for tests that run whole studies."""

import glob
import json
import shutil
import subprocess
import sys
import time

import numpy as np
import xarray

STUDY = """
[cohort]
participants = "participants.tsv"

[coil]
file = "figure8"

[basis]
rank = 12
points = "points.csv"

[sweep]
poses = "poses.csv"
"""


def write_study(folder, files, names=("s1",), text=STUDY):
    folder.mkdir(exist_ok=True)
    for name in ("head.msh", "points.csv", "poses.csv"):
        shutil.copy(files / name, folder)
    rows = "".join(f"{name}\thead.msh\n" for name in names)
    (folder / "participants.tsv").write_text("participant_id\thead\n" + rows)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def matching(folder, pattern):
    """Like Path.glob, but at ease with folders that a run removes meanwhile."""
    return [folder / name for name in glob.glob(pattern, root_dir=folder, recursive=True)]  # noqa: PTH207


def finish_times(folder):
    """When each recorded task ended, by (store, task)."""
    times = {}
    for path in matching(folder, "**/*.zarr/records/*.json"):
        try:
            record, store = json.loads(path.read_text()), str(path.parents[1].relative_to(folder))
        except FileNotFoundError:  # a run under way has tidied it
            continue
        for name, facts in {path.stem: record, **record.get("scratch_tasks", {})}.items():
            times[store, name] = facts["finished"]
    return times


def start(*arguments):
    command = [sys.executable, "-m", "hpcfield", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True)


def wait_for(condition, process=None, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, "the run ended too early"
        assert time.monotonic() < deadline, "the run made no progress"
        time.sleep(0.02)


def assert_same_results(folder, expected, tolerance=0.0):
    stores = sorted(path.relative_to(expected) for path in expected.glob("**/*.zarr"))
    assert stores
    for store in stores:
        found, wanted = xarray.open_zarr(folder / store), xarray.open_zarr(expected / store)
        for name, variable in wanted.items():
            values = variable.to_numpy()
            if values.dtype.kind == "f":
                margin = tolerance * np.nanmax(np.abs(values), initial=0)
                np.testing.assert_allclose(
                    found[name], values, 0, margin, err_msg=f"{store} {name}"
                )
            else:
                np.testing.assert_array_equal(found[name], values)


def listening(processes):
    """The (address, port) of every socket on which these processes listen."""
    sockets = [each for process in processes for each in process.net_connections()]
    return {tuple(each.laddr) for each in sockets if each.status == "LISTEN"}
