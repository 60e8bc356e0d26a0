"""Computes on a Dask cluster, whose workers need this release of dnetreg and the store, but no database."""

import logging
import math
import pickle
import queue
import secrets
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import distributed

from service.jobs.executors.base import (
    TICK_SECONDS,
    Done,
    Event,
    Executor,
    Failed,
    Report,
    Task,
    in_background,
    out_of_memory,
)
from service.storage.records import Failure

CONNECT_SECONDS = 3
RECOUNT_SECONDS = 2
FEWEST_PENDING = 4
MOST_PENDING = 512  # submitting more at once would hold up the heartbeat

log = logging.getLogger("dnetreg.jobs")
# Dask's own annotations are partial.
dask: Any = distributed


class DaskExecutor(Executor):
    def __init__(self, address: str) -> None:
        self._address = address
        self._client: Any = None
        self._topic = f"dnetreg-{secrets.token_hex(8)}"
        self._run = ""
        self._threads, self._counted_at = 0, -math.inf
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def stand_by(self) -> bool:
        if self._connected():
            return True
        self.close()
        try:
            self._client = dask.Client(self._address, timeout=CONNECT_SECONDS, set_as_default=False)
            self._client.subscribe_topic(self._topic, self._on_report)
        except OSError:
            log.warning("the Dask scheduler is not answering; jobs stay queued")
        return self._connected()

    def run(self, waiting: deque[Task]) -> Generator[Event | None, None, None]:
        self._run = secrets.token_hex(8)
        self._inbox = queue.SimpleQueue()
        pending: dict[str, Any] = {}
        guarded = _guarded(version("dnetreg"))
        try:
            while waiting or pending:
                while waiting and len(pending) < self._most_pending():
                    task = waiting.popleft()
                    key = f"{task.function.__name__}-{self._run}{len(waiting):08x}"
                    call = pickle.dumps(partial(_perform_here, task, self._topic, self._run))
                    pending[key] = self._client.submit(guarded, call, key=key)
                    pending[key].add_done_callback(partial(_fetch, self._inbox))
                yield self._next_event(pending)
        finally:
            for future in pending.values():
                future.release()

    def close(self) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.close(timeout=CONNECT_SECONDS)
            self._client = None

    def _connected(self) -> bool:
        return self._client is not None and self._client.status == "running"

    def _on_report(self, event: tuple[float, dict[str, Any]]) -> None:
        _, message = event
        if message["run"] == self._run:
            self._inbox.put(Report(message["fraction"], message["stage"]))

    def _next_event(self, pending: dict[str, Any]) -> Event | None:
        try:
            arrived = self._inbox.get(timeout=TICK_SECONDS)
        except queue.Empty:
            return None if self._connected() else _cluster_lost()
        if isinstance(arrived, Report):
            return arrived
        key, outcome = arrived
        pending.pop(key).release()
        if error := outcome.exception():
            return _dask_failure(error)
        event: Event | str = outcome.result()
        return _other_release(event) if isinstance(event, str) else event

    def _most_pending(self) -> int:
        """Enough to keep the cluster busy, and so few that a job can soon give way."""
        if time.monotonic() - self._counted_at > RECOUNT_SECONDS:
            self._counted_at = time.monotonic()
            in_background(self._count_threads)
        return min(max(FEWEST_PENDING, 2 * self._threads), MOST_PENDING)

    def _count_threads(self) -> None:
        self._threads = sum(self._client.nthreads().values())


def _fetch(inbox: queue.SimpleQueue[Any], future: Any) -> None:
    """Without a time limit, since Dask's would cover the transfer, which is long for a large model."""
    in_background(future.result).add_done_callback(lambda outcome: inbox.put((future.key, outcome)))


def _guarded(release: str) -> Callable[[bytes], object]:
    """A nested function travels by value, so the check does not depend on what the worker has installed."""

    def perform(call: bytes) -> object:
        import pickle
        from importlib import metadata

        try:
            found = metadata.version("dnetreg")
        except metadata.PackageNotFoundError:
            return "none"
        return pickle.loads(call)() if found == release else found

    return perform


def _perform_here(task: Task, topic: str, run: str) -> Done | Failed:
    from service.jobs.executors.perform import perform

    worker = dask.get_worker()
    state = worker.state.tasks[worker.get_current_task()]
    return perform(
        task,
        Path(worker.local_directory) / "dnetreg",
        lambda report: worker.log_event(topic, vars(report) | {"run": run}),
        # Dask cannot interrupt a thread; it only marks the task once nobody wants its result.
        lambda: state.state != "cancelled",
    )


def _dask_failure(error: BaseException) -> Failed:
    if isinstance(error, distributed.KilledWorker):
        return out_of_memory("Dask workers died on this job, most likely out of memory.", passing=True)
    if isinstance(error, CancelledError | OSError):
        return _cluster_lost()
    detail = f"A Dask worker could not run the job ({type(error).__name__})."
    return Failed(Failure(detail, "Install the same release of dnetreg on every Dask worker.", passing=True))


def _other_release(found: str) -> Failed:
    detail = (
        f"A Dask worker has another release of dnetreg ({found}) than this server ({version('dnetreg')})."
    )
    return Failed(Failure(detail, "Install the same release on every Dask worker, and submit the job again."))


def _cluster_lost() -> Failed:
    detail = "The connection to the Dask scheduler was lost."
    return Failed(Failure(detail, "Check the cluster, and submit the job again.", passing=True))
