"""The study through `submit` while faults strike, and what must hold afterwards."""

import json
import random
import re
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import hosts
import psutil
import small_heads
import worker_diary
from small_heads import CORRUPT, HUNGRY

import hpcfield
from soak.comparison import differences, records_of
from soak.faults import SHARES, Faults

_CLUSTER = hosts.CLUSTER + f"workers = 5\nthreads = 1\nmemory_gb = {small_heads.MEMORY_GB}\n"
_CAUSES = {CORRUPT: "is cut off or damaged", HUNGRY: "ran out of memory"}
_TOLERANCE = 1e-5
_SPARE_FAULTS = 1.05  # as the last ones may find the run over
_LAST_FAULT = 0.97  # of the work
_GROUP_SHARE = 0.25  # of the work
_MOST_GROUP_TASKS = 64
_PERIOD = 2.0  # s
_PATIENCE = 900  # s without a task, after which the run counts as stuck
# What the driver logs when it meets a fault.
_EFFECTS = {
    "tasks that lost their worker": r"again\. On \S+ its worker was lost",
    "tasks that met I/O errors": r"again\. On \S+ .*(not connected|connection abort)",
    "tasks that missed a file": r"again\. On \S+ .*is damaged",
    "refusals of sbatch": r"AssocMaxSubmitJobLimit",
}


def run_night(folder, count, fault_count, seed, card):
    """Submit `count` sound subjects and two bad ones, and disturb the run until it ends."""
    results = folder / "night"
    assert not results.exists(), f"{results} is that of an earlier soak. Remove it."
    small_heads.write_bad_inputs(folder)
    subjects = small_heads.names(count)
    subjects.insert(count // 3, CORRUPT)
    subjects.insert(count // 2, HUNGRY)
    diary = folder / "night.diary"
    start = time.monotonic()
    _submit(folder, subjects, diary)
    rng = random.Random(seed)
    schedule = _schedule(round(_SPARE_FAULTS * fault_count), rng)
    struck, peak = _disturb(Faults(folder, results, diary), schedule, diary, count, rng)
    card.tell("time from `submit` to the report", f"{(time.monotonic() - start) / 60:.1f} minutes")
    card.tell("the driver's peak memory", f"{peak / 1e9:.2f} GB")
    enough = struck.total() >= fault_count and len(struck) == len(SHARES)
    card.check(
        "faults", f"{struck.total()}: {dict(struck)}", f"{fault_count}, of all kinds", enough
    )
    log = "".join(path.read_text() for path in results.glob("logs/driver-*.log"))
    for effect, pattern in _EFFECTS.items():
        card.tell(effect, len(re.findall(pattern, log)))


def judge_night(folder, count, card):
    """Compare the night's stores with the twin's."""
    results = folder / "night"
    twin = folder / "twin"
    stores = hpcfield.verify(results, progress=False).stores
    failed = {each.path.parent.name: each.problems[-1] for each in stores if each.state == "failed"}
    has_causes = all(cause in failed.get(name, "") for name, cause in _CAUSES.items())
    is_exact = has_causes and len(failed) == len(_CAUSES)
    card.check("failed", json.dumps(failed), "exactly these two, with their causes", is_exact)
    expected = [path.relative_to(twin) for path in (*twin.glob("*.zarr"), *twin.glob("*/*.zarr"))]
    sound = {each.path.relative_to(results) for each in stores if each.state == "complete"}
    verified = sound.intersection(expected)
    wanted = 3 * count + 1
    card.check("stores that verify", len(verified), wanted, len(verified) == wanted)
    apart = [each for store in verified for each in differences(results / store, twin / store)]
    figure = f"{max(apart):.1e}; {apart.count(0):,} of {len(apart):,} files are identical"
    card.check("largest difference from the twin", figure, _TOLERANCE, max(apart) <= _TOLERANCE)
    has_report = (results / "report.html").is_file()
    card.check("the report is written", has_report, True, has_report)
    card.tell("work repeated", _repeated_work(folder, expected))


def add_one_subject(folder, count, card):
    """Take the two bad subjects out of the study, put a new one in, and submit again."""
    small_heads.write_inputs(folder, count + 1)
    subjects = small_heads.names(count + 1)
    diary = folder / "added.diary"
    start = time.monotonic()
    _submit(folder, subjects, diary)
    while hosts.jobs():
        time.sleep(_PERIOD)
    solved = [Path(head).stem for *_, head in worker_diary.entries(diary, "_prepare")]
    stores = {Path(store) for _, _, store, _ in worker_diary.entries(diary, "run_task")}
    computed = {store.parent.name for store in stores if store.name != "group.zarr"}
    touched = sorted({*solved, *computed})
    card.check("solved after adding one", touched, subjects[-1:], touched == subjects[-1:])
    group = hpcfield.status(folder / "night/group.zarr").stores[0]
    members = len(group.findings["targets"]["M1"]["participants"])
    card.check("members of the group then", members, count + 1, members == count + 1)
    card.tell("time for that, with the group", f"{(time.monotonic() - start) / 60:.1f} minutes")


def _submit(folder, subjects, diary):
    diary.unlink(missing_ok=True)
    (folder / "cluster.toml").write_text(_CLUSTER + worker_diary.prologue(diary))
    study = small_heads.write_study(folder, "night", subjects)
    hpcfield.submit(study, cluster=folder / "cluster.toml")


def _schedule(count, rng):
    """List the faults in order, each with the share of the work after which it strikes."""
    kinds = [kind for kind, share in SHARES.items() for _ in range(round(count * share / 100) or 1)]
    rng.shuffle(kinds)
    return list(zip(sorted(rng.uniform(0, _LAST_FAULT) for _ in kinds), kinds, strict=True))


def _disturb(faults, schedule, diary, count, rng):
    """Return the faults that struck by kind, and the driver's peak memory in bytes."""
    start = time.monotonic()

    def strike(kind, own_rng):
        while hosts.jobs():
            if hit := kind(faults, own_rng):
                print(f"{time.monotonic() - start:6.0f} s  {kind.__name__}: {hit}", flush=True)
                return kind.__name__
            time.sleep(_PERIOD)

    strikes = []
    peak = 0
    first_seen = {}  # by the diary's size
    with ThreadPoolExecutor(len(schedule)) as threads:
        while hosts.jobs():
            peak = max(peak, _peak_of_the_driver())
            for deed in hosts.clear_failed_launches():
                print(f"{time.monotonic() - start:6.0f} s  the administrator {deed}", flush=True)
            size = diary.stat().st_size if diary.exists() else 0
            if time.monotonic() - first_seen.setdefault(size, time.monotonic()) > _PATIENCE:
                print("The run is stuck.", flush=True)
                hosts.cancel_all()
            if schedule and schedule[0][0] < _share_begun(diary, count):
                _, kind = schedule.pop(0)
                strikes.append(threads.submit(strike, kind, random.Random(rng.random())))
            time.sleep(_PERIOD)
    return Counter(filter(None, (each.result() for each in strikes))), peak


def _share_begun(diary, count):
    tasks = {(store, task) for _, _, store, task in worker_diary.entries(diary, "run_task")}
    subjects = len([task for _, task in tasks if task == "robust-0"])
    of_group = len([store for store, _ in tasks if store.endswith("group.zarr")])
    group_tasks = min(_MOST_GROUP_TASKS, count / 2)
    return (1 - _GROUP_SHARE) * subjects / count + _GROUP_SHARE * of_group / group_tasks


def _peak_of_the_driver():
    peak = 0
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError, TypeError):  # it has ended meanwhile
            if process.cmdline()[3:5] == ["hpcfield", "run"]:
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max(peak, 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1]))
    return peak


def _repeated_work(folder, stores):
    """Count each further start of a task in full, with the time that the task took in the twin."""
    begun = worker_diary.entries(folder / "night.diary", "run_task")
    starts = Counter((store, task) for _, _, store, task in begun)
    needed = 0.0
    repeated = 0.0
    repeats = 0
    for store in stores:
        for task, record in records_of(folder / "twin" / store).items():
            further = max(0, starts[str(folder / "night" / store), task] - 1)
            needed += record["seconds"]
            repeated += further * record["seconds"]
            repeats += further
    return (
        f"{repeated / needed:.1%} of the time, in {repeats} further starts of {len(starts)} tasks"
    )
