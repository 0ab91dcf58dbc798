"""What the machine can do, which the other figures are shares of: python benchmarks/machine.py"""

import os

import numpy as np
from harness import timed

from hpcfield.kernels.threads import in_parallel, limit_threads


def bandwidth() -> float:
    """Bytes a second that all threads read from memory."""
    stream = np.ones(2**28, np.float32)
    return stream.nbytes / min(
        timed(in_parallel, lambda a, b: stream[a:b].max(), len(stream), 2**22)[0] for _ in range(10)
    )


def main() -> None:
    square = np.ones((2048, 2048), np.float32)
    for threads in sorted({1, os.cpu_count() or 1}):
        with limit_threads(threads):
            product = min(
                timed(in_parallel, lambda *_: square @ square, threads, 1)[0] for _ in range(10)
            )
            print(
                f"{threads} threads: {bandwidth() / 1e9:.0f} GB/s, and "
                f"{threads * 2 * len(square) ** 3 / product / 1e9:.0f} GFLOP/s in float32"
            )


if __name__ == "__main__":
    main()
