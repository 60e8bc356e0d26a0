"""One attempt at one job: it runs tasks, and keeps the lease and the progress fresh meanwhile."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, TypeVar

from service.errors import StorageFullError, UnavailableError
from service.jobs.executors.base import Done, Executor, Failed, Report, Task
from service.storage.facade import Storage
from service.storage.records import Job, Progress

BEAT_SECONDS = 0.3
RETRY_SECONDS = 0.5

Value = TypeVar("Value")


class TaskFailedError(Exception):
    def __init__(self, failed: Failed) -> None:
        self.failed = failed


class ShuttingDownError(Exception):
    """The worker must stop now."""


class Attempt:
    def __init__(self, job: Job, storage: Storage, executor: Executor, abort: threading.Event) -> None:
        self.job = job
        self.storage = storage
        self.progress = Progress(job.progress, "starting", job.done, job.total)
        self._executor = executor
        self._abort = abort
        self._folders = [job.checkpoint] if job.checkpoint else []
        self._written: Progress | None = None
        self._checked_at = self._renewed_at = time.monotonic()

    def new_folder(self, kind: str) -> str:
        """A place in the store that is this attempt's alone, so that a stalled one cannot spoil it."""
        path = f"{kind}/{self.job.id}-{self.job.attempt}"
        self.patiently(lambda: self.storage.leases.reserve(self.job, path))
        self._folders.append(path)
        return path

    def run(self, function: str, arguments: dict[str, Any], span: tuple[float, float] = (0, 1)) -> Any:
        """Run one task on all cores. Its progress fills `span` of the job's."""
        (done,) = self.run_all([Task(function, arguments, self.storage.settings.threads)], span)
        return done.result

    def run_all(self, tasks: Sequence[Task], span: tuple[float, float] | None = None) -> Iterator[Done]:
        with closing(self._executor.run(tasks)) as events:
            for event in events:
                if isinstance(event, Failed):
                    raise TaskFailedError(event)
                if isinstance(event, Done):
                    yield event
                elif isinstance(event, Report) and span:
                    fraction = span[0] + (span[1] - span[0]) * min(max(0.0, event.fraction), 1.0)
                    fraction = max(fraction, self.progress.progress)  # also over attempts, it never falls
                    self.progress = replace(self.progress, progress=fraction, stage=event.stage)
                self._keep_lease()

    def patiently(self, action: Callable[[], Value]) -> Value:
        """Outwait a database that is restarting."""
        while True:
            try:
                return action()
            except UnavailableError as error:
                if self._abort.wait(RETRY_SECONDS):
                    raise ShuttingDownError from error

    def make_room(self) -> None:
        """Remove what this attempt wrote, since on a full disk not even its failure could be recorded."""
        self.patiently(lambda: self.storage.leases.check(self.job))
        for path in self._folders:
            self.storage.blobs.remove(path)

    def clean_up(self) -> None:
        self.storage.ledger.release(self._folders, self.job.id)

    def _keep_lease(self) -> None:
        if self._abort.is_set():
            raise ShuttingDownError
        if time.monotonic() - self._checked_at < BEAT_SECONDS:
            return
        renewal_due = time.monotonic() - self._renewed_at > self.storage.settings.lease_seconds / 5
        # Computing goes on while the database is away; the result is conditional on the lease anyway.
        with suppress(UnavailableError, StorageFullError):
            if renewal_due or self.progress != self._written:
                self.storage.leases.heartbeat(self.job, self.progress)
                self._written, self._renewed_at = self.progress, time.monotonic()
            else:
                self.storage.leases.check(self.job)
        self._checked_at = time.monotonic()
