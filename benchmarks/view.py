"""How long the live view's server takes to answer a pose, for a full-size cortex.

Usage: python benchmarks/view.py [BASIS]

Without a basis, one of the large head is computed first. The server runs as the command does, in a
process of its own. Each time runs from sending a pointer's ray to having the whole answer: the
coil laid on the scalp, the field at every vertex, the peak and two regions.
"""

import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray
from harness import FLAT, timed, unpack

import hpcfield
from hpcfield.arrays import Floats

BAR_MS = 20
POSES = 500


class Page:
    """Asks as the page does, over one connection."""

    def __init__(self, port: int, query: str) -> None:
        self.connection = HTTPConnection("127.0.0.1", port)
        self.query = query

    def ask(self, route: str, values: dict[str, Any]) -> bytes:
        self.connection.request("POST", f"/{route}{self.query}", json.dumps(values))
        response = self.connection.getresponse()
        content = response.read()
        if response.status != 200:
            sys.exit(content.decode())
        return content


def region_flags(points_mm: Floats) -> list[str]:
    """Two spheres of 10 mm, round the points that are nearest to the motor and frontal targets."""
    centres = []
    for wanted in ([-35, -16, 44], [-38, 44, 26]):
        nearest = points_mm[np.linalg.norm(points_mm - wanted, axis=1).argmin()]
        centres.append(",".join(f"{value:.1f}" for value in nearest))
    return [f"--target={centres[0]}", "--roi-radius-mm=10", f"--region=frontal={centres[1]},10"]


def drags(centre_mm: Floats) -> list[dict[str, Any]]:
    """Rays towards the brain's centre from all over the upper head, with any handle angle."""
    rng = np.random.default_rng(0)
    requests = []
    for _ in range(POSES):
        outward = rng.normal(size=3)
        outward[2] = abs(outward[2]) + 0.5
        outward /= np.linalg.norm(outward)
        ray = {"origin_mm": list(centre_mm + 500 * outward), "direction": list(-outward)}
        requests.append({"ray": ray, "angle_deg": rng.uniform(-180, 180)})
    return requests


def time_answers(page: Page, server: psutil.Process, centre_mm: Floats) -> bool:
    scene = page.ask("scene", {})
    cpu_before = sum(server.cpu_times()[:2])
    answers = [timed(page.ask, "frame", request) for request in drags(centre_mm)]
    cpu_ms = 1000 * (sum(server.cpu_times()[:2]) - cpu_before) / POSES
    times_ms = 1000 * np.array([seconds for seconds, _ in answers])
    median, slow = np.quantile(times_ms, [0.5, 0.99])
    print(f"The scene has {len(scene) / 1e6:.1f} MB, and a pose {len(answers[0][1]) / 1e3:.0f} kB.")
    print(f"A pose: median {median:.1f} ms, 99th percentile {slow:.1f} ms, {cpu_ms:.1f} ms of CPU.")
    print(f"The optimum: {timed(page.ask, 'optimum', {'region': 0})[0]:.1f} s.")
    print(f"The server holds {server.memory_info().rss / 1e9:.2f} GB.")
    return bool(median <= BAR_MS)


def measure(basis: Path) -> bool:
    stored = xarray.open_zarr(basis)
    points_mm = stored["point_mm"].to_numpy()
    command = [sys.executable, "-m", "hpcfield", "view", str(basis), f"--coil={FLAT}"]
    start = time.perf_counter()
    with psutil.Popen(command + region_flags(points_mm), stderr=subprocess.PIPE) as server:
        for line in map(bytes.decode, server.stderr):
            if address := re.search(r"http://127.0.0.1:(\d+)/(\S+)", line):
                break
            print(line, end="")
        else:
            sys.exit("The view did not start.")
        try:
            print(f"{len(points_mm):,} points and {stored.sizes['mode']} modes.")
            print(f"The start: {time.perf_counter() - start:.1f} s.")
            return time_answers(Page(int(address[1]), address[2]), server, points_mm.mean(axis=0))
        finally:
            server.send_signal(signal.SIGTERM)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        basis = Path(sys.argv[1]) if sys.argv[1:] else Path(folder, "basis.zarr")
        if not sys.argv[1:]:
            hpcfield.basis(unpack("full", Path(folder)), out=basis)
        is_met = measure(basis)
    print(f"The bar of {BAR_MS} ms is {'met' if is_met else 'MISSED'}.")


if __name__ == "__main__":
    main()
