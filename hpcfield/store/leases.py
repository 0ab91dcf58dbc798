"""Noticing another run on the same stores, without file locks.

Each run keeps a folder beside its results that lists them, with a file that it rewrites every few
seconds. Whether that file still changes tells if the run lives, whatever the nodes' clocks say.
"""

import json
import os
import platform
import shutil
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from hpcfield.errors import ComputeError, InputError
from hpcfield.store.atomic import write_atomically

PREFIX = ".hpcfield-run-"
_CLAIM = "claim.json"
_BEAT = "beat"
_PERIOD = 3  # s between beats
_SILENCE = 75  # s without one, after which a run is dead: NFS may cache for a minute


@contextmanager
def lease(folder: Path, stores: Sequence[Path]) -> Iterator[Path]:
    """Claim stores below a folder, and give the run's own folder. It is removed afterwards."""
    own = folder / f"{PREFIX}{uuid.uuid4().hex[:12]}"
    stop = threading.Event()
    claim = {
        "order": [time.time(), own.name],
        "host": platform.node(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
        "job": os.environ.get("SLURM_JOB_ID"),
        "restarts": int(os.environ.get("SLURM_RESTART_COUNT", "0")),
        "stores": [os.path.relpath(store, folder) for store in stores],
    }

    def beat() -> None:
        while not stop.wait(_PERIOD):
            with suppress(OSError):  # a full disk is for the tasks to report
                (own / _BEAT).write_text(str(time.time()))

    heart = threading.Thread(target=beat, daemon=True, name="hpcfield-lease")
    heart.start()
    try:
        write_atomically(own / _CLAIM, json.dumps(claim).encode())
        _check_rivals(own, claim)
        yield own
    finally:
        stop.set()
        heart.join()
        shutil.rmtree(own, ignore_errors=True)


def check_lease(own: Path) -> None:
    """Stop a run that a later one took for dead, as when its node was cut off for a while."""
    with suppress(OSError):  # a failing file system is for the tasks to report
        if not (own / _CLAIM).exists():
            raise ComputeError(f"{own.parent}: another run has taken over, so this one stops.")


def live_runs(folder: Path) -> list[Path]:
    """List the own folders of the runs that seem to live, at a glance that trusts the clocks."""
    found = []
    for own in folder.glob(f"{PREFIX}*"):
        with suppress(OSError):
            newest = max(file.stat().st_mtime for file in (own, *own.glob(_BEAT)))
            if time.time() - newest < _SILENCE:
                found.append(own)
    return found


def _check_rivals(own: Path, claim: dict[str, Any]) -> None:
    """Give way to a live run on the same stores, and remove the folders of dead ones."""
    deadline = time.monotonic() + _SILENCE
    rivals = {}
    for other in own.parent.glob(f"{PREFIX}*"):
        with suppress(OSError, ValueError):
            rival = json.loads((other / _CLAIM).read_bytes())
            if other != own and set(rival["stores"]) & set(claim["stores"]):
                rivals[other] = rival, _last_beat(other)
    for other, (rival, beat) in rivals.items():
        if _is_alive(other, rival, claim, beat, deadline):
            job = f", SLURM job {rival['job']}" if rival["job"] else ""
            raise InputError(
                f"{own.parent}: another run is writing here (process {rival['pid']} on "
                f"{rival['host']}{job}). Wait for it or stop it; nothing was changed."
            )
        shutil.rmtree(other, ignore_errors=True)


def _last_beat(other: Path) -> str:
    try:
        return (other / _BEAT).read_text()
    except OSError:
        return ""


def _is_alive(
    other: Path, rival: dict[str, Any], claim: dict[str, Any], beat: str, deadline: float
) -> bool:
    """Judge a rival by its process if it is on this host, and otherwise by its next beat."""
    if rival["job"] and rival["job"] == claim["job"] and rival["restarts"] < claim["restarts"]:
        return False  # this very job, before it was requeued
    if rival["order"] > claim["order"]:
        time.sleep(1)  # it started at the same moment, and gives way
    if rival["host"] == claim["host"]:
        try:
            process = psutil.Process(rival["pid"])
            same = abs(process.create_time() - rival["born"]) < 2
            return same and process.status() != psutil.STATUS_ZOMBIE and other.exists()
        except psutil.Error:
            return False
    while other.exists() and time.monotonic() < deadline:
        if _last_beat(other) not in (beat, ""):
            return True
        time.sleep(0.5)
    return False
