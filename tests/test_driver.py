"""Where the driver sends tasks."""

import os
import time

from dask.task_spec import Task

from hpcfield.engine.clusters.config import Cluster
from hpcfield.engine.clusters.connection import connect
from hpcfield.engine.clusters.sizing import ClusterSize
from hpcfield.engine.driver import Run
from hpcfield.engine.graph import Step


def test_subjects_keep_to_their_workers_until_one_has_none(tmp_path):
    def work():
        time.sleep(0.3)
        return os.getpid()

    steps = {
        name: [Step(Task(f"{name}-{n:032x}", work), None, name, 1, True) for n in range(count)]
        for name, count in {"a": 2, "b": 4, "c": 2, "last": 20}.items()
    }
    with connect(Cluster(), ClusterSize(2, 1, 0), tmp_path, tmp_path) as connection:
        used = {(step.stage, pid) for step, pid in Run({}, False).compute(connection, "", steps)}
    assert sorted(name for name, _ in used) == ["a", "b", "c", "last", "last"]
