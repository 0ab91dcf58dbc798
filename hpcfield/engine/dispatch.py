"""Which worker does which step, and what becomes of a step that fails.

A worker gets one step at a time, so the driver always knows what was running on a worker that
died. A worker stays with its subject, whose head it has prepared. It helps with another worker's
subject only when no subject is waiting to begin.
"""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from queue import Empty
from typing import Any

from hpcfield.engine.failure import Cause, Failure
from hpcfield.engine.flow import Flow, Step
from hpcfield.engine.pool import Pool, Worker
from hpcfield.errors import ComputeError

_UPKEEP_PERIOD = 1.0  # s
_POLL_PERIOD = 0.2  # s between looks for new workers
_SPARE_AFTER = 30.0  # s for which a worker is idle before it may be given back
_RESTS = (1.0, 5.0)  # s after a worker's errors of the machine in a row; the next one retires it
_MAX_MACHINE_ERRORS = 7  # of one step, which is more than two workers can have
_MAX_RETIRED_IN_A_ROW = 10  # besides one for each connected worker, with no success in between
_MAX_RESTARTS = 3  # of one subject, after files of its stores were lost
_LOSSES_TO_SUSPECT = 2  # of one step, after which it runs alone


@dataclass
class _WorkerState:
    idle_since: float
    flow: Flow | None = None  # the subject that it has in memory
    step: Step | None = None  # that it is running
    errors_in_a_row: int = 0
    rests_until: float = 0.0


@dataclass(frozen=True)
class Ended:
    """A step that has succeeded, or that has failed for good and with it its subject."""

    subject: str
    step: Step
    result: Any  # or the `Failure`


class Dispatcher:
    """Runs subjects on a pool.

    `on_upkeep` gets the numbers of running and pending workers, and `on_retry` a line for the log.
    """

    def __init__(
        self,
        pool: Pool,
        on_upkeep: Callable[[int, int], None],
        on_retry: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._on_retry = on_retry
        self._pool = pool
        self._on_upkeep = on_upkeep
        self._workers: dict[Worker, _WorkerState] = {}
        self._waiting: deque[Flow] = deque()
        self._under_way: list[Flow] = []
        self._retired_in_a_row = 0
        self._next_upkeep = 0.0

    def run(self, flows: Iterable[Flow]) -> Iterator[Ended]:
        """Run subjects in their order, and yield their steps as they end."""
        self._waiting.extend(flow for flow in flows if not flow.is_over)
        while self._waiting or self._under_way:
            if time.monotonic() >= self._next_upkeep:
                self._upkeep()
            self._update_workers()
            self._assign()
            try:
                worker, result = self._pool.outcomes.get(timeout=_POLL_PERIOD)
            except Empty:
                continue
            if ended := self._settle(worker, result):
                yield ended

    def _update_workers(self) -> None:
        connected = self._pool.connected()
        for worker in self._workers.keys() - connected:
            if self._workers[worker].step is None:  # or else its outcome is still to come
                del self._workers[worker]
        for worker in connected:
            if worker not in self._workers:
                self._workers[worker] = _WorkerState(time.monotonic())

    def _upkeep(self) -> None:
        now = time.monotonic()
        self._next_upkeep = now + _UPKEEP_PERIOD
        wanted = sum(flow.wanted_workers for flow in (*self._under_way, *self._waiting))
        spare = [
            worker
            for worker, state in self._workers.items()
            if state.step is None and now - state.idle_since > _SPARE_AFTER
        ]
        pending = self._pool.upkeep(wanted, spare)
        self._on_upkeep(len(self._pool.connected()), pending)

    def _assign(self) -> None:
        now = time.monotonic()
        idle = [
            worker
            for worker, state in self._workers.items()
            if state.step is None and now >= state.rests_until
        ]
        unoccupied = []
        for worker in idle:
            own = self._workers[worker].flow
            if own and own.ready_count and self._suits(worker, own):
                self._start(worker, own)
            else:
                unoccupied.append(worker)
        for worker in unoccupied:
            if flow := self._other_flow(worker):
                self._start(worker, flow)

    def _other_flow(self, worker: Worker) -> Flow | None:
        """Choose a subject that has no worker, or else a new one, or else one to help with."""
        ready = [flow for flow in self._under_way if flow.ready_count and self._suits(worker, flow)]
        for flow in ready:
            if not flow.running:
                return flow
        if self._waiting:
            self._under_way.append(self._waiting.popleft())
            return self._under_way[-1]
        return max(ready, key=lambda flow: flow.ready_count / flow.running, default=None)

    def _suits(self, worker: Worker, flow: Flow) -> bool:
        """Keep a subject from the hosts that failed it, or at least from the workers, if it can."""
        if not flow.troubled:
            return True
        hosts = {each.host for each in flow.troubled}
        elsewhere = [each for each in self._workers if each.host not in hosts]
        untried = [each for each in self._workers if each not in flow.troubled]
        return worker in (elsewhere or untried or [worker])

    def _start(self, worker: Worker, flow: Flow) -> None:
        state = self._workers[worker]
        state.flow = flow
        state.step = flow.take()
        self._pool.start(worker, state.step.call)

    def _settle(self, worker: Worker, result: Any) -> Ended | None:
        """Take a worker's result, and return the step unless it is to be tried again or ignored."""
        state = self._workers[worker]
        flow = state.flow
        step = state.step
        assert flow is not None
        assert step is not None
        state.step = None
        state.idle_since = time.monotonic()
        ended = None
        if not isinstance(result, Failure):
            state.errors_in_a_row = 0
            self._retired_in_a_row = 0
            flow.succeed(step, result)
            ended = Ended(flow.subject, step, result)
        elif flow.has_failed:
            flow.abandon()
        else:
            ended = self._handle_failure(worker, flow, step, _as_the_driver_sees_it(result))
        if flow.is_over:
            self._under_way.remove(flow)
        return ended

    def _handle_failure(
        self, worker: Worker, flow: Flow, step: Step, failure: Failure
    ) -> Ended | None:
        """Log that a step is tried again, or else give its subject up and return its end."""
        if not self._recover(worker, flow, step, failure):
            flow.abandon()
            return Ended(flow.subject, step, failure)
        cause = "its worker was lost" if failure.cause is Cause.WORKER_LOST else failure.message
        self._on_retry(f"{step.job.out}: trying {step.stage} again. On {worker.host}: {cause}")
        return None

    def _recover(self, worker: Worker, flow: Flow, step: Step, failure: Failure) -> bool:
        """Arrange for another try if the failure may pass, and tell whether there is one."""
        if failure.cause is Cause.WORKER_LOST:
            step.losses += 1
            if step.losses >= self._pool.max_losses:
                return False
            flow.retry(step, alone=step.losses >= _LOSSES_TO_SUSPECT)
            return True
        if failure.cause is Cause.MACHINE:
            self._rest_or_retire(worker, failure)
            flow.troubled.add(worker)
            step.machine_errors += 1
            if step.machine_errors >= _MAX_MACHINE_ERRORS:
                return False
            flow.retry(step)
            return True
        has_lost_a_file = failure.missing_file is not None and failure.cause is not Cause.INPUT
        if has_lost_a_file and flow.restarts < _MAX_RESTARTS:
            flow.restart()
            return True
        return False

    def _rest_or_retire(self, worker: Worker, failure: Failure) -> None:
        """Pause a worker whose machine has failed, or replace it if that keeps happening."""
        state = self._workers[worker]
        if state.errors_in_a_row < len(_RESTS):
            state.rests_until = time.monotonic() + _RESTS[state.errors_in_a_row]
            state.errors_in_a_row += 1
            return
        self._retired_in_a_row += 1
        if self._retired_in_a_row > _MAX_RETIRED_IN_A_ROW + len(self._workers):
            raise ComputeError(
                f"the file system or the network fails on every worker ({failure.message}). Run "
                "again once it works; finished tasks are kept."
            )
        works_elsewhere = any(
            other.host != worker.host and not other_state.errors_in_a_row
            for other, other_state in self._workers.items()
        )
        del self._workers[worker]
        self._pool.retire(worker, avoid_host=works_elsewhere)


def _as_the_driver_sees_it(failure: Failure) -> Failure:
    """Blame the machine for a file that the worker did not find, although it is there."""
    if failure.missing_file and os.access(failure.missing_file, os.R_OK):
        return replace(failure, cause=Cause.MACHINE, message=f"{failure.missing_file} was not seen")
    return failure
