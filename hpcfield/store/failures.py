"""The log of a failed store. It lies beside the store, which may not exist."""

from contextlib import suppress
from pathlib import Path

from hpcfield.store.atomic import write_atomically

SUFFIX = ".failed.log"


def failure_log(store: Path) -> Path:
    return store.with_name(store.name + SUFFIX)


def note_failure(store: Path, cause: str, details: str) -> None:
    with suppress(OSError):  # the disk may be full; the cause still reaches the user
        text = f"{' '.join(cause.split())}\n\n{details}"
        write_atomically(failure_log(store), text.encode(errors="replace"))


def failure_cause(store: Path) -> str | None:
    try:
        return failure_log(store).read_text(encoding="utf-8").partition("\n")[0]
    except OSError:
        return None
