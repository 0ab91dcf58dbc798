"""Dask's settings for long native tasks, and for a cluster that no one else can enter."""

import os
from pathlib import Path
from typing import Any

import dask
from distributed import Security

from hpcfield.engine.clusters.environment import worker_environment

LOOPBACK = "127.0.0.1"
_CERTIFICATE = "certificate.pem"
_KEY = "key.pem"

# Without an address of its own, the HTTP server that Dask always starts listens everywhere.
NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}


def settings(threads: int, temporary: str) -> dict[str, Any]:
    """Return Dask's configuration for workers with this many threads and this scratch folder."""
    return {
        "temporary-directory": temporary,
        "distributed.nanny.pre-spawn-environ": (
            dask.config.get("distributed.nanny.pre-spawn-environ") | worker_environment(threads)
        ),
        # Native code that holds the GIL misses heartbeats without being dead.
        "distributed.scheduler.worker-ttl": "1h",
        "distributed.admin.tick.limit": "24h",
        "distributed.comm.timeouts.connect": "120s",
        "distributed.comm.timeouts.tcp": "300s",
        # The driver decides where a step runs, and whether it runs again.
        "distributed.scheduler.allowed-failures": 0,
        "distributed.scheduler.work-stealing": False,
        # Even without a dashboard, Dask would serve logs and addresses over plain HTTP.
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
    }


def make_keys(private: Path) -> Security:
    """Make a new certificate and key, in a folder that only the user can open."""
    private.mkdir(mode=0o700)
    made = Security.temporary()
    for name, text in ((_CERTIFICATE, made.tls_ca_file), (_KEY, made.tls_worker_key)):
        descriptor = os.open(private / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w") as file:
            file.write(str(text))
    return read_keys(private)


def read_keys(private: Path) -> Security:
    """Read a run's keys. Scheduler, workers and client accept only those who hold the same."""
    certificate = str(private / _CERTIFICATE)
    files = {}
    for role in ("client", "scheduler", "worker"):
        files[f"tls_{role}_cert"] = certificate
        files[f"tls_{role}_key"] = str(private / _KEY)
    return Security(require_encryption=True, tls_ca_file=certificate, **files)
