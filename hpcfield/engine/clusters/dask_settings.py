"""Dask's settings for long native tasks, and for a cluster that no one else can enter."""

import os
from pathlib import Path
from typing import Any

import dask
from distributed import Security

LOOPBACK = "127.0.0.1"
_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Dask's own setting makes glibc fetch fresh pages from the kernel for every temporary array.
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
_CERTIFICATE, _KEY = "certificate.pem", "key.pem"

# Without an address of its own, the HTTP server that Dask always starts listens everywhere.
NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}


def settings(threads: int, temporary: str) -> dict[str, Any]:
    environment = {"NUMBA_NUM_THREADS": str(threads)} | dict.fromkeys(_BLAS_THREADS, "1")
    environment |= _KEEP_FREED_MEMORY
    return {
        "temporary-directory": temporary,
        "distributed.nanny.pre-spawn-environ": (
            dask.config.get("distributed.nanny.pre-spawn-environ") | environment
        ),
        # Native code that holds the GIL misses heartbeats without being dead.
        "distributed.scheduler.worker-ttl": "1h",
        "distributed.admin.tick.limit": "24h",
        "distributed.comm.timeouts.connect": "120s",
        "distributed.comm.timeouts.tcp": "300s",
        # Pre-emption counts against the task that was running.
        "distributed.scheduler.allowed-failures": 10,
        "distributed.scheduler.unknown-task-duration": "5s",
        # Even without a dashboard, Dask would serve logs and addresses over plain HTTP.
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
    }


def make_keys(private: Path) -> Security:
    """A new certificate and key, in a folder that only the user can open."""
    private.mkdir(mode=0o700)
    made = Security.temporary()
    for name, text in ((_CERTIFICATE, made.tls_ca_file), (_KEY, made.tls_worker_key)):
        with os.fdopen(
            os.open(private / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w"
        ) as file:
            file.write(str(text))
    return read_keys(private)


def read_keys(private: Path) -> Security:
    """Scheduler, workers and client each accept only those who hold this same key."""
    certificate, key = str(private / _CERTIFICATE), str(private / _KEY)
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_cert": certificate for role in roles} | {
        f"tls_{role}_key": key for role in roles
    }
    return Security(require_encryption=True, tls_ca_file=certificate, **files)
