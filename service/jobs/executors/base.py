"""The one interface through which jobs compute, on local processes or on a Dask cluster."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

from service.logs import describe_exception
from service.storage.records import Failure, Json

TICK_SECONDS = 0.1


@dataclass(frozen=True)
class Task:
    """A call of a function in `service.jobs.kinds.tasks`. It is named, so that the caller imports no solver.

    Arguments are references into the store, never data. A task may run more than once.
    """

    function: str
    arguments: dict[str, Any]
    threads: int | None = None


@dataclass(frozen=True)
class Report:
    fraction: float
    stage: str


@dataclass(frozen=True)
class Done:
    task: Task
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
    def run(self, tasks: Sequence[Task]) -> Generator[Event | None, None, None]:
        """Yield what happens, or None after TICK_SECONDS of nothing. Closing the generator stops the work."""

    @abstractmethod
    def close(self) -> None: ...


def out_of_memory(detail: str, *, passing: bool = False) -> Failed:
    remedy = "Use fewer nodes, subjects or covariates, or give the workers more memory."
    return Failed(Failure(detail, remedy, title="Out of memory", passing=passing))


def unexpected(error: Exception) -> Failed:
    detail = f"The job met an unexpected {type(error).__name__}."
    remedy = "Submit it again. If this recurs, the server's log has the place under this job's id."
    return Failed(Failure(detail, remedy, passing=True), describe_exception(error))
