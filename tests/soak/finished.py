"""What must hold of the finished study: quick commands, a fair plan, and a usable report."""

import ctypes
import json
import os
import re
import subprocess
from contextlib import contextmanager, suppress
from tempfile import TemporaryDirectory

import small_heads

from soak.measuring import timed
from soak.twin import ONE_WORKER

_MOST_SECONDS = 15
_MOST_PLAN_FACTOR = 2
_MOST_REPORT_BYTES = 25e6
_IN_ACCESS = 0x1
_CHROMIUM = [
    "chromium", "--headless", "--disable-gpu", "--disable-background-networking",
    "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server",
    "--window-size=1250,2400",
]  # fmt: skip


def judge_commands(folder, card):
    """Time the commands. As they read no head's contents, the heads' size cannot slow them."""
    study = folder / "night.toml"
    commands = {"plan": study, "status": folder / "night", "run": study}
    outputs = {}
    for name, argument in commands.items():
        with _reads_in(folder / "heads") as read:
            done = timed(name, argument)
        figure = f"{done.seconds:.1f} s, and {done.core_seconds:.1f} s of a core"
        card.check(f"`{name}`", figure, f"{_MOST_SECONDS} s", done.seconds <= _MOST_SECONDS)
        card.check(f"heads that `{name}` read", len(read), 0, not read)
        outputs[name] = done.output
    card.check("tasks left", outputs["plan"]["tasks"], 0, outputs["plan"]["tasks"] == 0)
    is_complete = outputs["run"]["complete"]
    card.check("the study is complete", is_complete, True, is_complete)


def judge_plan(folder, count, card):
    """Plan the twin's study in an empty folder, and compare with what the twin took."""
    took = json.loads((folder / "twin.json").read_text())
    study = small_heads.write_study(folder, "planned", small_heads.names(count))
    foreseen = timed("plan", study, *ONE_WORKER).output["seconds"]
    for clock, seconds in (("wall time", took["seconds"]), ("core time", took["core_seconds"])):
        is_near = 1 / _MOST_PLAN_FACTOR <= foreseen / seconds <= _MOST_PLAN_FACTOR
        figure = f"{foreseen:.0f} s against {seconds:.0f} s, or {foreseen / seconds:.2f} times"
        card.check(f"the plan against the twin's {clock}", figure, "a factor of two", is_near)


def judge_report(folder, count, card):
    """Open the report in Chromium, and look for the heads that were made to be outliers."""
    report = folder / "night/report.html"
    size = report.stat().st_size
    card.check("the report's size", f"{size / 1e6:.1f} MB", "25 MB", size < _MOST_REPORT_BYTES)
    picture = folder / "report.png"
    with TemporaryDirectory() as profile:
        flags = [f"--user-data-dir={profile}", f"--screenshot={picture}", "--dump-dom"]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")
        command = [*_CHROMIUM, *flags, report.as_uri()]
        page = subprocess.run(command, capture_output=True, text=True, timeout=300).stdout
    is_whole = 'id="methods"' in page
    card.check("Chromium shows it to its end", f"{is_whole}, see {picture}", True, is_whole)
    above_the_table = page.partition("Best value (V/m)")[0]
    pictured = re.findall(r"<summary>\d+\. (\S+)</summary>", page)
    planted = small_heads.outliers(count)
    found = [name for name in planted if name in above_the_table and name in pictured]
    what = "planted outliers that are named above the table, and pictured"
    card.check(what, found, planted, found == planted)


@contextmanager
def _reads_in(folder):
    """Give a set that gets the names of the heads in a folder that any process reads meanwhile."""
    libc = ctypes.CDLL(None)
    watcher = libc.inotify_init1(os.O_NONBLOCK)
    assert libc.inotify_add_watch(watcher, bytes(folder), _IN_ACCESS) > 0
    names = set()
    yield names
    with suppress(BlockingIOError):
        while events := os.read(watcher, 2**20):
            names.update(re.findall(rb"[\w-]+\.msh", events))
    os.close(watcher)
