"""Timed commands, and figures beside their bars."""

import json
import resource
import subprocess
import sys
import time
from dataclasses import dataclass

HPCFIELD = [sys.executable, "-m", "hpcfield"]


@dataclass(frozen=True)
class Timed:
    seconds: float
    core_seconds: float  # with those of its workers
    output: dict


def timed(*arguments):
    """Run a command of hpcfield, which must succeed."""
    command = [*HPCFIELD, *map(str, arguments), "--json"]
    before = core_seconds()
    start = time.monotonic()
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return Timed(time.monotonic() - start, core_seconds() - before, json.loads(output))


def core_seconds():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


class Scorecard:
    """Prints each figure, and remembers whether any missed its bar."""

    def __init__(self):
        self.misses = []

    def tell(self, what, figure):
        print(f"      {what}: {figure}", flush=True)

    def check(self, what, figure, bar, is_met):
        print(f"{'ok  ' if is_met else 'MISS'}  {what}: {figure} (bar: {bar})", flush=True)
        if not is_met:
            self.misses.append(what)
