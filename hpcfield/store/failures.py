"""The log of a failed store. It lies beside the store, which may not exist."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hpcfield.store.atomic import write_atomically

SUFFIX = ".failed.log"


def failure_log(store: Path) -> Path:
    """Return the path of a store's log."""
    return store.with_name(store.name + SUFFIX)


def note_failure(store: Path, cause: str, details: str) -> None:
    """Write a store's log, with the cause in its first line."""
    with suppress(OSError):  # the disk may be full; the cause still reaches the user
        text = f"{' '.join(cause.split())}\n\n{details}"
        write_atomically(failure_log(store), text.encode(errors="replace"))


def failure_cause(store: Path) -> str | None:
    """Return why a store failed, or None if it has no log."""
    try:
        return failure_log(store).read_text(encoding="utf-8").partition("\n")[0]
    except OSError:
        return None


def remove_logs(folder: Path, but_for: Collection[Path]) -> None:
    """Remove the failure logs of all stores in a folder, but for those of some."""
    for log in folder.glob(f"*.zarr{SUFFIX}"):
        if folder / log.name.removesuffix(SUFFIX) not in but_for:
            log.unlink(missing_ok=True)


def any_cause(folder: Path) -> str | None:
    """Return why a store in a folder failed, if any did."""
    logs = sorted(folder.glob(f"*{SUFFIX}"))
    return failure_cause(folder / logs[0].name.removesuffix(SUFFIX)) if logs else None
