"""Threads that claim jobs and see each to its end, and those that keep house."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import Self

from service.errors import ServiceError, StorageFullError, UnavailableError
from service.jobs.executors.base import Executor, Failed, unexpected
from service.jobs.executors.local import LocalExecutor
from service.jobs.kinds import module_of
from service.jobs.queue.attempt import Attempt, ShuttingDownError, TaskFailedError, TurnOverError
from service.logs import logging_failure
from service.settings import Settings
from service.storage.facade import Storage
from service.storage.queue.changes import QUEUE
from service.storage.queue.leases import LeaseLostError
from service.storage.records import Failure, Job

POLL_SECONDS = 0.15
SPARE_POLL_SECONDS = 0.5  # longer, so that an idle worker elsewhere gets there first
PAUSE_AFTER_ERROR_SECONDS = 1

log = logging.getLogger("dnetreg.jobs")


class Worker:
    """Runs one job at a time. After `stopping` it takes no new job; on `abort` it hands back its own."""

    def __init__(self, storage: Storage, stopping: threading.Event, abort: threading.Event) -> None:
        self._storage = storage
        self._stopping = stopping
        self._abort = abort
        self._in_hand: Attempt | None = None

    @property
    def is_held_up(self) -> bool:
        attempt = self._in_hand
        return attempt is not None and attempt.cannot_give_way

    def work(self) -> None:
        queued = threading.Event()
        with (
            closing(_executor(self._storage.settings)) as executor,
            self._storage.changes.listening(QUEUE, queued.set),
        ):
            while not self._stopping.is_set():
                queued.clear()
                with self._pausing_on_error():
                    if executor.stand_by() and (job := self._storage.leases.claim()):
                        self._attempt(job, executor)
                    else:
                        queued.wait(POLL_SECONDS)

    def stand_in(self, others: Sequence["Worker"]) -> None:
        """While all `others` are held up by long jobs, run those of projects that have none running."""
        leases = self._storage.leases

        def needed() -> bool:
            return not self._stopping.is_set() and all(other.is_held_up for other in others)

        while not self._stopping.wait(SPARE_POLL_SECONDS):
            with self._pausing_on_error():
                if not (needed() and leases.an_idle_project_waits()):
                    continue
                with closing(_executor(self._storage.settings)) as executor:
                    while needed():
                        if executor.stand_by() and (job := leases.claim(for_idle_project=True)):
                            self._attempt(job, executor)
                        else:
                            self._stopping.wait(POLL_SECONDS)

    @contextmanager
    def _pausing_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception:  # a job in hand is taken up again once its lease has lapsed
            log.warning("worker paused", exc_info=True)
            self._stopping.wait(PAUSE_AFTER_ERROR_SECONDS)

    def _attempt(self, job: Job, executor: Executor) -> None:
        attempt = self._in_hand = Attempt(job, self._storage, executor, self._abort)
        about = {"job_id": job.id, "kind": job.kind, "project": job.project, "attempt": job.attempt}
        log.info("job started", extra=about)
        started = time.monotonic()
        try:
            level, message, details = self._finish(attempt)
        except LeaseLostError:
            level, message, details = logging.INFO, "job cancelled or taken over", {}
        except ShuttingDownError:
            level, message, details = logging.INFO, "job handed back", {}
            with suppress(LeaseLostError):
                self._storage.leases.hand_back(job)
        finally:
            self._in_hand = None
            attempt.clean_up()
        log.log(level, message, extra=about | details | {"seconds": round(time.monotonic() - started, 3)})

    def _finish(self, attempt: Attempt) -> tuple[int, str, dict[str, object]]:
        """Publish the result or the failure, and return the line for the log."""
        job, leases = attempt.job, self._storage.leases
        try:
            result = module_of(job.kind).plan(attempt)
            result_id = attempt.patiently(lambda: leases.succeed(job, result))
        except TurnOverError:
            attempt.patiently(lambda: leases.give_way(job, attempt.progress, attempt.seconds_used))
            return logging.INFO, "job gave way", {}
        except (LeaseLostError, ShuttingDownError):
            raise
        except Exception as error:
            failed = _as_failure(error)
        else:
            return logging.INFO, "job succeeded", {"result_id": result_id}
        if attempt.outwait_store(failed.failure):
            attempt.patiently(lambda: leases.hand_back(job))
            return logging.WARNING, "job waited for the store", {}
        if failed.failure.status == StorageFullError.status:
            attempt.make_room()
        again = attempt.patiently(lambda: leases.fail(job, failed.failure)).active
        # The failure's detail can quote the user's data, so only its title is logged.
        details = {"reason": failed.failure.title} | failed.trace
        return logging.WARNING, "job will be tried again" if again else "job failed", details


def _as_failure(error: Exception) -> Failed:
    if isinstance(error, TaskFailedError):
        return error.failed
    if isinstance(error, ServiceError):
        return Failed(Failure.of(error))
    return unexpected(error)


def _executor(settings: Settings) -> Executor:
    if not settings.dask_address:
        return LocalExecutor(settings)
    from service.jobs.executors.cluster import DaskExecutor

    return DaskExecutor(settings.dask_address)


class Workers:
    """This process's workers and its sweeper, which run for the length of a `with` block."""

    def __init__(self, storage: Storage) -> None:
        settings = storage.settings
        if settings.workers and settings.dask_address and not find_spec("distributed"):
            raise UnavailableError("Dask is not installed.", remedy="Install dnetreg with its `dask` extra.")
        self._storage = storage
        self._stopping, self._abort = threading.Event(), threading.Event()
        self._deadline = 0.0
        loops: list[Callable[[], None]] = [self._sweep]
        if settings.workers:
            count = settings.workers + settings.spare_workers
            workers = [Worker(storage, self._stopping, self._abort) for _ in range(count)]
            loops += [worker.work for worker in workers[: settings.workers]]
            loops += [
                partial(workers[each].stand_in, workers[:each]) for each in range(settings.workers, count)
            ]
            loops.append(self._stay_present)
        self._threads = [threading.Thread(target=loop, daemon=True) for loop in loops]

    def wind_down(self) -> None:
        """Take no new job. Those in hand have `shutdown_seconds` to end, and then go back to the queue."""
        if not self._stopping.is_set():
            self._deadline = time.monotonic() + self._storage.settings.shutdown_seconds
            self._stopping.set()
            self._storage.changes.close()

    def _sweep(self) -> None:
        while not self._stopping.is_set():
            with logging_failure("sweep failed"):
                self._storage.sweep()
            self._stopping.wait(self._storage.settings.sweep_seconds)

    def _stay_present(self) -> None:
        presence, settings = self._storage.presence, self._storage.settings
        while not self._stopping.is_set():
            with suppress(UnavailableError, StorageFullError):
                presence.announce(settings.workers, settings.lease_seconds)
            self._stopping.wait(settings.lease_seconds / 3)
        with suppress(UnavailableError, StorageFullError):
            presence.announce(0, 0)

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.wind_down()
        try:
            for thread in self._threads:
                thread.join(max(0, self._deadline - time.monotonic()))
        finally:
            self._abort.set()
            for thread in self._threads:
                thread.join()
