"""Where the driver sends tasks."""

import os

from dask.task_spec import Task

from hpcfield.batch.clusters.config import Cluster
from hpcfield.batch.clusters.connection import connect
from hpcfield.batch.clusters.sizing import ClusterSize
from hpcfield.batch.driver import Run
from hpcfield.batch.graph import Step


def test_each_subject_keeps_to_a_worker_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.stealing.WorkStealing.balance", lambda _: None)
    steps = {
        name: [Step(Task(f"{name}{n}", os.getpid), None, name, 1, True) for n in range(6)]
        for name in "ab"
    }
    with connect(Cluster(), ClusterSize(2, 1, 0), tmp_path, tmp_path) as connection:
        used = {(step.stage, pid) for step, pid in Run({}, False).compute(connection, "", steps)}
    assert len(used) == len({pid for _, pid in used}) == 2
