"""The server's refusals and warnings, as Python's."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any


class DNetRegWarning(UserWarning):
    """The server's caution about a dataset, a model or a prediction."""


class DNetRegError(Exception):
    """`detail` names the cause, `field` the part of the request, and `remedy` what to do.

    `status` is the HTTP status, and `request_id` finds the request in the server's log.
    """

    def __init__(
        self,
        detail: str,
        *,
        field: str | None = None,
        remedy: str | None = None,
        status: int | None = None,
        request_id: str | None = None,
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.field = field
        self.remedy = remedy
        self.status = status
        self.request_id = request_id

    def __str__(self) -> str:
        return f"{self.detail} {self.remedy}" if self.remedy else self.detail


class InvalidInputError(DNetRegError, ValueError):
    """The data or the options cannot be used as they are."""


class TooLargeError(InvalidInputError):
    """The request or its answer is over one of the server's limits."""


class AccessError(DNetRegError):
    """The API key is absent, unknown or expired, or lacks the scope."""


class NotFoundError(DNetRegError, LookupError):
    """Nothing has that id or alias in the key's project."""


class ConflictError(DNetRegError):
    """The item is in use."""


class UnavailableError(DNetRegError):
    """The server could not be reached, or stayed busy. The same call may work later."""


class JobFailedError(DNetRegError):
    """A job ended without a result, for another reason than its input."""


class JobCancelledError(JobFailedError):
    """The job was cancelled."""


_BY_STATUS: dict[int, type[DNetRegError]] = {
    400: InvalidInputError,
    401: AccessError,
    403: AccessError,
    404: NotFoundError,
    409: ConflictError,
    413: TooLargeError,
    422: InvalidInputError,
    **dict.fromkeys((429, 502, 503, 504, 507), UnavailableError),
}


def error_from(problem: Mapping[str, Any], default: type[DNetRegError] = DNetRegError) -> DNetRegError:
    """The error for a problem+json document."""
    kind = _BY_STATUS.get(problem.get("status", 0), default)
    extras = {name: problem.get(name) for name in ("field", "remedy", "status", "request_id")}
    return kind(str(problem["detail"]), **extras)


def warn(messages: Iterable[str]) -> None:
    """Blame the user's line, however deep in this package the call is."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("dnetreg."):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, DNetRegWarning, stacklevel=level)
