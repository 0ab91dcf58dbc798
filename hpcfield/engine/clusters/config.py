"""The cluster file."""

import re
import shlex
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hpcfield.options.settings import Count, Number, Settings, option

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

    kind: Literal["local", "slurm", "scheduler"] = option(
        "local",
        "Where the workers run: local is this machine, slurm submits jobs, and scheduler joins a "
        "Dask scheduler that is already running.",
    )
    workers: Annotated[Count, Field(ge=1, le=10_000)] | None = option(
        None,
        "The largest number of workers at any one time. By default it follows from the machine "
        "and the plan, and on SLURM it is at most 20.",
    )
    threads: Annotated[Count, Field(ge=1, le=MAX_THREADS)] | None = option(
        None, "The number of threads of each worker. On SLURM the default is 4."
    )

    route: Literal["driver", "allocation", "array"] = option(
        "driver",
        "Which jobs SLURM gets: driver is one small job that submits a job for each worker, "
        "allocation is one job that holds all workers, and array is an array with a share of the "
        "participants for each job.",
    )
    partition: Word | None = option(None, "The partition of the jobs. By default SLURM chooses it.")
    account: Word | None = option(
        None, "The account to which the jobs are charged. By default SLURM chooses it."
    )
    walltime: Duration = option(
        "04:00:00", 'The time limit of each job, as "HH:MM:SS" or "D-HH:MM:SS".'
    )
    memory_gb: Annotated[Number, Field(gt=0)] | None = option(
        None, "The memory in GB of each worker. By default it is the plan's estimate plus 30 %."
    )
    driver_partition: Word | None = option(
        None, "The partition of the driver's job. By default it is that of the workers."
    )
    driver_walltime: Duration | None = option(
        None, "The time limit of the driver's job. By default it is that of the workers."
    )
    driver_memory_gb: Annotated[Number, Field(gt=0)] = option(
        2, "The memory in GB of the driver's job."
    )
    directives: Directives = option((), 'Further options of sbatch, as in ["--qos=long"].')
    driver_directives: Directives | None = option(
        None,
        "Further options of sbatch for the driver's job. By default they are the directives, "
        "without those for hardware such as --gres.",
    )
    prologue: tuple[str, ...] = option(
        (), 'Lines of shell that every job runs first, as in ["module load python"].'
    )
    interface: Word | None = option(
        None,
        "The network interface on which the scheduler listens. Give at most one of this and host.",
    )
    host: Word | None = option(
        None,
        "The name or address on which the scheduler listens. By default it is the node's host "
        "name.",
    )

    address: str | None = option(
        None,
        "The address of a running Dask scheduler. It must start with tls:// unless it is on "
        "loopback.",
    )
    tls_ca_file: str | None = option(
        None, "The file with the certificate of the authority that the running scheduler trusts."
    )
    tls_cert: str | None = option(
        None, "The file with the certificate that is shown to the running scheduler."
    )
    tls_key: str | None = option(
        None, "The file with the private key of that certificate, if tls_cert does not hold it."
    )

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
