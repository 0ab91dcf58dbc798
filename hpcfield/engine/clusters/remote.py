"""A worker on another node. It finds its scheduler and keys in the run's private folder."""

import asyncio
import json
import logging
import sys
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
from distributed import Nanny

from hpcfield.engine.clusters.dask_settings import NO_DASHBOARD, read_keys, settings
from hpcfield.engine.clusters.memory_guard import guarding_memory
from hpcfield.store.atomic import write_atomically

_FILE = "scheduler.json"
_CONNECT_TIMEOUT = 60  # s for which a worker tries to reach its scheduler
_STAGGER = 0.05  # of the lifetime, so that workers do not all retire at once


@dataclass(frozen=True)
class Invitation:
    """What a worker must know to join a run."""

    address: str
    threads: int
    interface: str | None
    lifetime: float | None  # s after which the worker retires, ahead of its wall time

    def write(self, private: Path) -> None:
        """Leave the invitation in the run's private folder."""
        write_atomically(private / _FILE, json.dumps(asdict(self)).encode())


async def _work(private: Path, name: str | None) -> None:
    invitation = Invitation(**json.loads((private / _FILE).read_bytes()))
    with (
        TemporaryDirectory(prefix="hpcfield-") as folder,
        dask.config.set(settings(invitation.threads, folder)),
    ):
        # Without an interface, it listens on the address from which it reaches the scheduler.
        async with Nanny(
            invitation.address,
            name=name,
            nthreads=1,
            memory_limit=0,
            silence_logs=logging.WARNING,
            security=read_keys(private),
            protocol="tls",
            interface=invitation.interface,
            death_timeout=_CONNECT_TIMEOUT,
            lifetime=invitation.lifetime,
            lifetime_stagger=_STAGGER * (invitation.lifetime or 0),
            **NO_DASHBOARD,
        ) as nanny:
            # A task of an allocation has no name. If SLURM ended it, all the others would go too.
            with nullcontext() if name else guarding_memory(partial(_worker_ids, nanny)):
                await nanny.finished()


def _worker_ids(nanny: Nanny) -> list[int]:
    process_id = nanny.pid
    return [process_id] if process_id else []


if __name__ == "__main__":
    if not (Path(sys.argv[1]) / _FILE).is_file():
        sys.exit("The run that this worker was for has ended.")
    asyncio.run(_work(Path(sys.argv[1]), sys.argv[2] if sys.argv[2:] else None))
