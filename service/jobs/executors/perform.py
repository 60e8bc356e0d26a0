"""Runs one task where the computing happens, and turns whatever it raises into plain data."""

import time
from collections.abc import Callable
from pathlib import Path

from model_core.errors import InputError
from model_core.runtime.memory import return_freed_memory
from model_core.runtime.threads import limit_threads
from service.errors import InvalidInputError, ServiceError
from service.jobs.executors.base import (
    TICK_SECONDS,
    Context,
    Done,
    Failed,
    Report,
    Task,
    out_of_memory,
    unexpected,
)
from service.storage.arrays.faults import reporting_store_faults
from service.storage.records import Failure

# A shorter task has freed little, and the next one is quicker for finding it there.
_LONG_SECONDS = 5


class _Stopped(BaseException):
    """No `Exception`, so that a reader cannot mistake it for a damaged file."""


def perform(
    task: Task, scratch_root: Path, report: Callable[[Report], object], is_wanted: Callable[[], bool]
) -> Done | Failed:
    started_at, reported_at = time.monotonic(), 0.0

    def progress(fraction: float, stage: str) -> None:
        nonlocal reported_at
        if not is_wanted():
            raise _Stopped
        if time.monotonic() - reported_at > TICK_SECONDS:
            reported_at = time.monotonic()
            report(Report(float(fraction), stage))

    try:
        with reporting_store_faults(), limit_threads(task.threads):
            return Done(task.function(Context(scratch_root, progress), *task.arguments))
    except _Stopped:
        return Failed(Failure("The computation was stopped.", None, passing=True))
    except Exception as error:
        return _failed(error)
    finally:
        if time.monotonic() - started_at > _LONG_SECONDS:
            return_freed_memory()


def _failed(error: Exception) -> Failed:
    if isinstance(error, ServiceError):
        return Failed(Failure.of(error))
    if isinstance(error, InputError):
        return Failed(Failure.of(InvalidInputError(error.detail, field=error.field, remedy=error.remedy)))
    if isinstance(error, MemoryError):
        return out_of_memory("The job asked for more memory than the worker has.")
    return unexpected(error)
