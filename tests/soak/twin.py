"""The undisturbed run, on one local worker, with which the bad night is compared."""

import json

import small_heads

from soak.measuring import timed

ONE_WORKER = ("--workers=1", "--threads=1")


def run_twin(folder, count):
    """Run the twin unless that has happened, and return its wall time and its core time."""
    figures = folder / "twin.json"
    if not figures.exists():
        small_heads.write_inputs(folder, count)
        study = small_heads.write_study(folder, "twin", small_heads.names(count))
        run = timed("run", study, *ONE_WORKER)
        figures.write_text(json.dumps({"seconds": run.seconds, "core_seconds": run.core_seconds}))
    return json.loads(figures.read_text())
