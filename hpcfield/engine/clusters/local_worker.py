"""A worker on the driver's machine. It reads calls from a pipe, and listens on no port."""

import os
import pickle
import signal
import sys
import threading
from functools import partial
from queue import SimpleQueue
from typing import IO, Any

from hpcfield.engine.clusters.environment import prepare_worker
from hpcfield.engine.pool import attempt


def _receive(pipe: IO[bytes], calls: SimpleQueue[bytes]) -> None:
    """Pass the calls on, and end the process as soon as the driver is gone."""
    try:
        while True:
            calls.put(pickle.load(pipe))
    finally:
        os._exit(0)


def _follow_shares(descriptor: int) -> None:
    """Use as many times the worker's own threads as the last byte from the driver says."""
    # Numba takes long to import, which must wait until the worker notices a driver that is gone.
    from hpcfield.kernels.threads import set_thread_count, thread_count

    own = thread_count()
    while shares := os.read(descriptor, 1):
        set_thread_count(own * shares[0])


def _call(pickled: bytes) -> Any:
    return pickle.loads(pickled)()


def _serve(shares_descriptor: int, modules: list[str]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the driver's to handle
    # What a library prints must not get among the results.
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    calls: SimpleQueue[bytes] = SimpleQueue()
    pipe = os.fdopen(os.dup(0), "rb")
    threading.Thread(target=_receive, args=(pipe, calls), daemon=True).start()
    prepare_worker([*modules, "hpcfield.kernels.threads"])
    threading.Thread(target=_follow_shares, args=(shares_descriptor,), daemon=True).start()
    while True:
        pickle.dump(attempt(partial(_call, calls.get())), results)
        results.flush()


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2:])
