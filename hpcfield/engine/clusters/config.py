"""The cluster file."""

import re
import shlex
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hpcfield.options.settings import Count, Number, Settings

MAX_THREADS = 256

_DURATION = re.compile(r"(?:([0-9]{1,4})-)?([0-9]{1,4}):([0-5][0-9]):([0-5][0-9])")
_COMMON = {"kind", "workers", "threads"}
_SCHEDULER = {"address", "tls_ca_file", "tls_cert", "tls_key"}


def seconds_in(duration: str) -> int:
    """Return the seconds of a time that is written as SLURM writes it."""
    if not (match := _DURATION.fullmatch(duration)):
        raise ValueError(f'\'{duration}\' is not a time. Write "HH:MM:SS" or "D-HH:MM:SS".')
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def _duration(text: str) -> str:
    if seconds_in(text) < 60:
        raise ValueError('SLURM counts in minutes. Give at least "00:01:00".')
    return text


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w.,:+@-]+", text):
        raise ValueError(f"{text!r} is not a name that SLURM or the network would know. Fix it.")
    return text


def _directive(text: str) -> str:
    if not re.fullmatch(r"-[^\n\r]+", text):
        raise ValueError(f'{text!r} is not one option of sbatch. Write it as in "--qos=long".')
    try:
        shlex.split(text, comments=True)
    except ValueError:
        raise ValueError(f"{text!r} has a quote that is not closed. Close it.") from None
    return text


Duration = Annotated[str, AfterValidator(_duration)]
Directives = tuple[Annotated[str, AfterValidator(_directive)], ...]
Word = Annotated[str, AfterValidator(_word)]


class Cluster(Settings):
    """Where a run's workers are. What is not given follows from the machine and the plan."""

    kind: Literal["local", "slurm", "scheduler"] = "local"
    workers: Annotated[Count, Field(ge=1, le=10_000)] | None = None
    threads: Annotated[Count, Field(ge=1, le=MAX_THREADS)] | None = None  # per worker

    route: Literal["driver", "allocation", "array"] = "driver"
    partition: Word | None = None
    account: Word | None = None
    walltime: Duration = "04:00:00"
    memory_gb: Annotated[Number, Field(gt=0)] | None = None  # per worker
    driver_partition: Word | None = None
    driver_walltime: Duration | None = None
    driver_memory_gb: Annotated[Number, Field(gt=0)] = 2
    directives: Directives = ()
    driver_directives: Directives | None = None
    prologue: tuple[str, ...] = ()  # shell lines that every job runs first
    interface: Word | None = None
    host: Word | None = None

    address: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        for key in sorted(self.model_fields_set - _COMMON):
            kind = "scheduler" if key in _SCHEDULER else "slurm"
            if kind != self.kind:
                raise ValueError(f'{key} belongs to kind = "{kind}". Set that, or remove the key.')
        if self.interface and self.host:
            raise ValueError("interface and host both say where to listen. Keep one of them.")
        if self.kind == "scheduler":
            if not re.match(r"tls://|tcp://(127\.0\.0\.1|localhost|\[::1\]):", self.address or ""):
                raise ValueError(
                    "address must start with tls://, or be tcp://127.0.0.1:PORT. A scheduler runs "
                    "any code that it is sent, so start one on a network with TLS."
                )
            if self.uses_own_tls and not (self.tls_ca_file and self.tls_cert):
                raise ValueError("a tls:// address needs tls_ca_file and tls_cert. Add them.")
        return self

    @property
    def uses_own_tls(self) -> bool:
        """Whether an existing scheduler is reached with the user's certificates."""
        return (self.address or "").startswith("tls://")
