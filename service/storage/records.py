"""What storage takes and returns."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Generic, Literal, Self, TypeVar

from numpy.typing import NDArray

from service.errors import Problem, ServiceError

Json = dict[str, Any]
Arrays = dict[str, NDArray[Any]]
Checksums = dict[str, list[int]]  # each file's size and CRC-32, by its name within a folder
# Each is the name of a module in `service.jobs.kinds`.
JobKind = Literal["dataset", "rebuild", "withdrawal", "fit", "permutation", "evaluation"]
Match = Literal["same upload", "same id", "unknown"]
JobStatus = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Item = TypeVar("Item")

ACTIVE = ("queued", "running")
SCOPES = ("predict", "read", "write", "admin")  # each includes those before it
ID_PATTERN = r"[a-z]+_[0-9a-f]{20}"


def new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(10)}"


def now() -> datetime:
    return datetime.now(UTC)


@dataclass(frozen=True)
class Page(Generic[Item]):
    items: list[Item]
    next_cursor: str | None


@dataclass(frozen=True)
class Idempotency:
    """A client's key, and a digest of the request that it was sent with."""

    key: str
    fingerprint: str


@dataclass(frozen=True)
class Job:
    id: str
    project: str
    kind: JobKind
    status: JobStatus
    request: Json
    dataset_id: str | None
    model_id: str | None
    progress: float
    stage: str | None
    done: int | None
    total: int | None
    seconds_left: float | None
    result_id: str | None
    error: Json | None
    attempt: int
    failures: int
    checkpoint: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    seconds_used: float
    turns: int  # how often it has given way to other jobs
    queue_position: int | None = None

    @property
    def active(self) -> bool:
        return self.status in ACTIVE


@dataclass(frozen=True)
class Progress:
    """How far a job is; `done` and `total` count permutations."""

    progress: float = 0.0
    stage: str | None = None
    done: int | None = None
    total: int | None = None
    seconds_left: float | None = None


@dataclass(frozen=True)
class Failure:
    """Why an attempt ended. `passing` says that another attempt may fare better."""

    detail: str
    remedy: str | None
    field: str | None = None
    status: int = 500
    title: str = "Job could not be finished"
    passing: bool = False
    problems: tuple[Problem, ...] = ()

    def as_error(self) -> ServiceError:
        error = ServiceError(self.detail, field=self.field, remedy=self.remedy, problems=self.problems)
        error.status, error.title = self.status, self.title
        return error

    @classmethod
    def of(cls, error: ServiceError) -> Self:
        return cls(
            error.detail, error.remedy, error.field, error.status, error.title, problems=tuple(error.problems)
        )


@dataclass(frozen=True)
class Dataset:
    id: str
    summary: Json
    path: str
    job_id: str
    created_at: datetime


@dataclass(frozen=True)
class Model:
    id: str
    summary: Json
    dataset_id: str | None
    job_id: str | None
    created_at: datetime


@dataclass(frozen=True)
class Permutation:
    id: str
    summary: Json
    path: str
    first_model_id: str
    second_model_id: str
    dataset_id: str
    job_id: str
    created_at: datetime

    @property
    def model_ids(self) -> tuple[str, str]:
        return self.first_model_id, self.second_model_id


@dataclass(frozen=True)
class Evaluation:
    id: str
    summary: Json
    path: str
    model_id: str
    dataset_id: str
    job_id: str
    created_at: datetime


@dataclass(frozen=True)
class Holder:
    """An item that draws on a subject. `match` says how surely."""

    kind: str
    id: str
    match: Match


@dataclass(frozen=True)
class Alias:
    name: str
    model_id: str
    updated_at: datetime


@dataclass(frozen=True)
class Key:
    id: str
    project: str
    name: str
    scopes: list[str]
    created_at: datetime
    expires_at: datetime | None
    revoked_at: datetime | None

    def allows(self, scope: str) -> bool:
        return any(SCOPES.index(held) >= SCOPES.index(scope) for held in self.scopes)


@dataclass(frozen=True)
class Written:
    """A folder of the store that a job has finished."""

    path: str
    checksums: Checksums


@dataclass(frozen=True, kw_only=True)
class _Content:
    subjects: Sequence[str] = ()  # the ids of those whose data went into it


@dataclass(frozen=True)
class DatasetContent(_Content):
    summary: Json
    folder: Written


@dataclass(frozen=True)
class ModelContent(_Content):
    summary: Json
    tuning_path: list[Json]
    arrays: Arrays


@dataclass(frozen=True)
class PermutationContent(_Content):
    summary: Json
    folder: Written
    models: tuple[ModelContent, ModelContent]


@dataclass(frozen=True)
class EvaluationContent(_Content):
    summary: Json
    folder: Written


Result = DatasetContent | ModelContent | PermutationContent | EvaluationContent
