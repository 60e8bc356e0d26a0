"""The one interface through which jobs compute, on local processes or on a Dask cluster."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from service.logs import describe_exception
from service.storage.records import Failure, Json

TICK_SECONDS = 0.1


Value = TypeVar("Value")


@dataclass(frozen=True)
class Context:
    """A task's first argument."""

    scratch_root: Path
    progress: Callable[[float, str], None]


@dataclass(frozen=True)
class Task:
    """A call in another process, which may be made more than once. A dataset goes by its address."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    threads: int | None = None


@dataclass(frozen=True)
class Report:
    fraction: float
    stage: str


@dataclass(frozen=True)
class Done:
    result: Any


@dataclass(frozen=True)
class Failed:
    failure: Failure
    trace: Json = field(default_factory=dict)


Event = Report | Done | Failed


class Executor(ABC):
    @abstractmethod
    def stand_by(self) -> bool:
        """Called between jobs: get ready for the next one, and say whether it could be run."""

    @abstractmethod
    def run(self, waiting: deque[Task]) -> Generator[Event | None, None, None]:
        """Yield what happens, or None after TICK_SECONDS of nothing. Closing the generator stops the work.

        Tasks are taken from `waiting` as they start, so emptying it lets those under way end.
        """

    @abstractmethod
    def close(self) -> None: ...


def in_background(action: Callable[[], Value]) -> Future[Value]:
    """On a thread that, unlike a pool's, does not keep the process from ending."""
    outcome: Future[Value] = Future()

    def run() -> None:
        try:
            outcome.set_result(action())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def out_of_memory(detail: str, *, passing: bool = False) -> Failed:
    remedy = "Use fewer nodes, subjects or covariates, or give the workers more memory."
    return Failed(Failure(detail, remedy, title="Out of memory", passing=passing))


def unexpected(error: Exception) -> Failed:
    detail = f"The job met an unexpected {type(error).__name__}."
    remedy = "Submit it again. If this recurs, the server's log has the place under this job's id."
    return Failed(Failure(detail, remedy, passing=True), describe_exception(error))
