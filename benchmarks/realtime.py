"""Frames of the real-time evaluator: python benchmarks/realtime.py [MESH]"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray
from harness import (
    COILS,
    SMALL,
    head_and_points,
    hpcfield,
    random_poses,
    target_in,
    unpack,
)

from hpcfield import Evaluator
from hpcfield.arrays import MM, Floats
from hpcfield.coils.coil import PlacedCoil
from hpcfield.formats.coils import read_coil
from hpcfield.formats.points import write_points
from hpcfield.kernels.threads import in_parallel
from hpcfield.solvers.fem.solver import FemSolver
from hpcfield.store.variables import in_mm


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
    return times, evaluate._frames.modes.nbytes, int(status.split("VmHWM:")[1].split()[0]) / 1e6


def main(name: str, folder: Path) -> None:
    mesh, basis, region = unpack(name, folder), folder / "basis.zarr", folder / "region.csv"
    (head, points, points_file), coil = head_and_points(mesh, folder), read_coil(SMALL)
    hpcfield("basis", mesh, "--points", points_file, "--out", basis)
    write_points(
        region, points[np.argsort(np.linalg.norm(points - MM * target_in(head), axis=1))[:1000]]
    )
    poses = random_poses(head, coil, 1000, folder / "poses.csv")

    modes = xarray.open_zarr(basis)["modes"].to_numpy()
    flat, weights = modes.reshape(len(modes), -1), np.ones(len(modes), np.float32)
    plain = np.median(milliseconds(lambda _: weights @ flat, poses[:20]))
    stream = flat.reshape(-1)
    read = milliseconds(
        lambda _: in_parallel(lambda a, b: stream[a:b].max(), len(stream), 2**22), poses[:20]
    )
    bandwidth = stream.nbytes / min(plain, read.min()) / 1e6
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

    response = FemSolver(head).at(points)
    for path in map(Path, COILS):
        coil, evaluate = read_coil(str(path)), Evaluator(basis, coil=path)
        poses = random_poses(head, coil, 100, folder / "poses.csv")
        exact = response.forward([PlacedCoil(coil, pose) for pose in poses])
        errors = [
            np.linalg.norm(evaluate(pose) - field) / np.linalg.norm(field)
            for pose, field in zip(in_mm(poses), exact, strict=True)
        ]
        print(f"{path.name}: mean error {np.mean(errors):.2%}, worst {max(errors):.2%}", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1] if len(sys.argv) > 1 else "full", Path(scratch))
