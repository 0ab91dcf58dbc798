"""Frames of the real-time evaluator, for basis.py."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import machine
import numpy as np
import xarray
from harness import SMALL

from hpcfield import Evaluator
from hpcfield.arrays import Floats, in_mm


def milliseconds(call: Callable[[Floats], object], poses: Floats) -> Floats:
    stamps = [time.perf_counter()]
    for pose in poses:
        call(pose)
        stamps.append(time.perf_counter())
    return 1000 * np.diff(stamps)


def frames(basis: Path, points: Path | None, poses: Floats) -> tuple[Floats, int, float]:
    """In a process of its own: each frame's time, the bytes that it reads, and the peak in GB."""
    evaluate = Evaluator(basis, coil=SMALL, points=points)
    times = milliseconds(evaluate, poses)
    status = Path("/proc/self/status").read_text()
    return times, evaluate._frames.nbytes, int(status.split("VmHWM:")[1].split()[0]) / 1e6


def time_frames(basis: Path, region: Path, poses: Floats) -> None:
    modes = xarray.open_zarr(basis)["modes"].to_numpy()
    flat, weights = modes.reshape(len(modes), -1), np.ones(len(modes), np.float32)
    plain = np.median(milliseconds(lambda _: weights @ flat, poses[:20]))
    bandwidth = machine.bandwidth() / 1e9
    print(f"NumPy's float32 product alone: {plain:.1f} ms; memory: {bandwidth:.1f} GB/s")
    for label, listed in (("all points", None), ("1,000 points", region)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            times, size, peak = pool.submit(frames, basis, listed, in_mm(poses)).result()
        median, share = np.median(times), size / np.median(times) / 1e6 / bandwidth
        print(f"{label}: median {median:.2f} ms, 99th percentile {np.quantile(times, 0.99):.2f} ms")
        print(
            f"  {peak:.2f} GB, {share:.0%} of the bandwidth, {plain / median:.1f}× NumPy",
            flush=True,
        )
