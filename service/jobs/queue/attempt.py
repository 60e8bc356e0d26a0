"""One attempt at one job: it runs tasks, and keeps the lease and the progress fresh meanwhile."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from service.errors import StorageFullError, UnavailableError
from service.jobs.executors.base import TICK_SECONDS, Done, Executor, Failed, Report, Task, in_background
from service.storage.arrays.folders import Folder
from service.storage.records import Failure, Job, ModelContent, Progress

if TYPE_CHECKING:  # computing processes import this module with the kinds, and need no database
    from service.storage.facade import Storage

BEAT_SECONDS = 0.3
RETRY_SECONDS = 0.5
_TIME_LIMIT = "Time limit reached"

Value = TypeVar("Value")


class TaskFailedError(Exception):
    def __init__(self, failed: Failed) -> None:
        self.failed = failed


class ShuttingDownError(Exception):
    """The worker must stop now."""


class TurnOverError(Exception):
    """The job has saved its work, and gives way to others."""


class Attempt:
    def __init__(self, job: Job, storage: "Storage", executor: Executor, abort: threading.Event) -> None:
        self.job = job
        self.settings = storage.settings
        self.progress = Progress(job.progress, "starting", job.done, job.total)
        self._storage = storage
        self._executor = executor
        self._abort = abort
        self._folders = [job.checkpoint] if job.checkpoint else []
        self._written: Progress | None = None
        self._started_at = self._checked_at = self._renewed_at = self._batch_at = time.monotonic()
        self._stopped_at: float | None = None

    @property
    def seconds_used(self) -> float:
        """By the job, over all its attempts."""
        return self.job.seconds_used + (self._stopped_at or time.monotonic()) - self._started_at

    @property
    def cannot_give_way(self) -> bool:
        """It has gone longer than a turn without a point at which it could stop."""
        return not self._stopped_at and time.monotonic() - self._batch_at > self.settings.turn_seconds

    def new_folder(self, kind: str) -> Folder:
        """A place in the store that is this attempt's alone, so that a stalled one cannot spoil it."""
        path = f"{kind}/{self.job.id}-{self.job.attempt}"
        self.patiently(lambda: self._storage.leases.reserve(self.job, path))
        self._folders.append(path)
        return Folder(self._storage.blobs, path)

    def save_checkpoint(self, path: str) -> None:
        if path != self.job.checkpoint:
            self.patiently(lambda: self._storage.leases.save_checkpoint(self.job, path))

    def upload(self) -> Folder:
        return self._reading(lambda: self._storage.ledger.upload(self.job.id))

    def dataset(self) -> Folder:
        datasets, job = self._storage.datasets, self.job
        return self._reading(lambda: datasets.folder(datasets.get(job.project, job.dataset_id or "")))

    def model(self) -> ModelContent:
        self._reading(
            lambda: self._storage.lineage.complete(self.job.project)
        )  # the result inherits its note
        return self._reading(lambda: self._storage.models.load(self.job.project, self.job.model_id or ""))

    def run(
        self, function: Callable[..., Value], *arguments: Any, span: tuple[float, float] = (0, 1)
    ) -> Value:
        """Run one task on all cores. Its progress fills `span` of the job's."""
        results: list[Value] = list(
            self._results(deque([Task(function, arguments, self.settings.threads)]), span)
        )
        return results[0]

    def run_batches(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """Tasks that save their own work. Once the turn is over and others wait, no more are started."""
        waiting, giving_way = deque(tasks), False
        for result in self._results(waiting, None):
            yield result
            self._batch_at = time.monotonic()
            if waiting and self._batch_at - self._started_at > self.settings.turn_seconds:
                with suppress(UnavailableError):
                    giving_way = self._storage.leases.others_wait(self.job)
                if giving_way:
                    waiting.clear()
        if giving_way:
            raise TurnOverError

    def patiently(self, action: Callable[[], Value]) -> Value:
        """Outwait a database that is restarting."""
        while True:
            try:
                return action()
            except UnavailableError as error:
                if self._abort.wait(RETRY_SECONDS):
                    raise ShuttingDownError from error

    def outwait_store(self, failure: Failure) -> bool:
        """If the store's absence can have caused this failure, wait for its return and say so."""
        self._stopped_at = time.monotonic()
        if failure.status not in (500, UnavailableError.status) or failure.title == _TIME_LIMIT:
            return False
        is_usable = self._storage.blobs.is_usable
        if failure.status != UnavailableError.status and self._meanwhile(is_usable):
            return False
        self.progress = replace(self.progress, stage="waiting for the store", seconds_left=None)
        while not self._meanwhile(lambda: not self._abort.wait(2 * RETRY_SECONDS) and is_usable()):
            self._keep_lease()
        return True

    def make_room(self) -> None:
        """Remove what this attempt wrote, since on a full disk not even its failure could be recorded."""
        self.patiently(lambda: self._storage.leases.check(self.job))
        for path in self._folders:
            self._storage.blobs.remove(path)

    def clean_up(self) -> None:
        self._storage.ledger.release(self._folders, self.job.project, self.job.id)

    def _results(self, waiting: deque[Task], span: tuple[float, float] | None) -> Iterator[Any]:
        with closing(self._executor.run(waiting)) as events:
            for event in events:
                if isinstance(event, Failed):
                    raise TaskFailedError(event)
                if isinstance(event, Done):
                    yield event.result
                elif isinstance(event, Report) and span:
                    fraction = span[0] + (span[1] - span[0]) * min(max(0.0, event.fraction), 1.0)
                    fraction = max(fraction, self.progress.progress)  # also over attempts, it never falls
                    self.progress = replace(self.progress, progress=fraction, stage=event.stage)
                self._keep_lease()
                self._check_time()

    def _reading(self, action: Callable[[], Value]) -> Value:
        return self.patiently(lambda: self._meanwhile(action))

    def _meanwhile(self, action: Callable[[], Value]) -> Value:
        """Keep the lease during something that can outlast it, such as auditing an old dataset."""
        outcome: Future[Value] = in_background(action)
        while not wait([outcome], TICK_SECONDS).done:
            self._keep_lease()
        return outcome.result()

    def _check_time(self) -> None:
        limit = self.settings.max_job_seconds
        if limit and self.seconds_used > limit:
            detail = f"The job ran for longer than its time limit of {limit:g} s (DNETREG_MAX_JOB_SECONDS)."
            remedy = "Ask for fewer permutations or a smaller fit, or have the limit raised."
            raise TaskFailedError(Failed(Failure(detail, remedy, title=_TIME_LIMIT)))

    def _keep_lease(self) -> None:
        if self._abort.is_set():
            raise ShuttingDownError
        if time.monotonic() - self._checked_at < BEAT_SECONDS:
            return
        renewal_due = time.monotonic() - self._renewed_at > self.settings.lease_seconds / 5
        # Computing goes on while the database is away; the result is conditional on the lease anyway.
        with suppress(UnavailableError, StorageFullError):
            if renewal_due or self.progress != self._written:
                self._storage.leases.heartbeat(self.job, self.progress, self.seconds_used)
                self._written, self._renewed_at = self.progress, time.monotonic()
            else:
                self._storage.leases.check(self.job)
        self._checked_at = time.monotonic()
