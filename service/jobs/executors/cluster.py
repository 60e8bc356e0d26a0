"""Computes on a Dask cluster, whose workers need this release of dnetreg and the store, but no database."""

import logging
import queue
import secrets
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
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
    out_of_memory,
)
from service.storage.records import Failure

CONNECT_SECONDS = 3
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

    def run(self, tasks: Sequence[Task]) -> Generator[Event | None, None, None]:
        self._run = secrets.token_hex(8)
        self._inbox = queue.SimpleQueue()
        waiting = deque(tasks)
        pending: dict[str, Any] = {}
        try:
            while waiting or pending:
                while waiting and len(pending) < MOST_PENDING:
                    task = waiting.popleft()
                    key = f"{task.function}-{self._run}{len(waiting):08x}"
                    pending[key] = self._client.submit(_perform_here, task, self._topic, self._run, key=key)
                    pending[key].add_done_callback(self._inbox.put)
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
        try:
            event: Event = arrived.result(timeout=CONNECT_SECONDS)
        except TimeoutError:  # the worker that held the result died, and another is computing it again
            arrived.add_done_callback(self._inbox.put)
            return None
        except Exception as error:
            return _dask_failure(error)
        pending.pop(arrived.key).release()
        return event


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


def _dask_failure(error: Exception) -> Failed:
    if isinstance(error, distributed.KilledWorker):
        return out_of_memory("Dask workers died on this job, most likely out of memory.", passing=True)
    if isinstance(error, CancelledError | OSError):
        return _cluster_lost()
    detail = f"A Dask worker could not run the job ({type(error).__name__})."
    return Failed(Failure(detail, "Install the same release of dnetreg on every Dask worker.", passing=True))


def _cluster_lost() -> Failed:
    detail = "The connection to the Dask scheduler was lost."
    return Failed(Failure(detail, "Check the cluster, and submit the job again.", passing=True))
