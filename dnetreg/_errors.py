"""The server's refusals and warnings, as Python's."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

from dnetreg._syntax import phrase


class DNetRegWarning(UserWarning):
    """The server's caution about a dataset, a model or a prediction.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     mu = model.predict({"age": 80, "diagnosis": "control"})
    >>> caught[0].category.__name__
    'DNetRegWarning'
    """


class DNetRegError(Exception):
    """Every error that this package raises.

    Parameters
    ----------
    detail : str
        The cause.
    field : str, optional
        The part of the request that is at fault.
    remedy : str, optional
        What to do.
    status : int, optional
        The HTTP status.
    request_id : str, optional
        Finds the request in the server's log.
    problems : iterable of dict, optional
        Where several faults were found at once, the ``detail``, ``field`` and ``remedy`` of each.

    Examples
    --------
    >>> try:
    ...     model.predict({"age": 12, "diagnosis": "other"})
    ... except dnetreg.DNetRegError as error:
    ...     print(error.field)
    subjects.0.diagnosis
    """

    def __init__(
        self,
        detail: str,
        *,
        field: str | None = None,
        remedy: str | None = None,
        status: int | None = None,
        request_id: str | None = None,
        problems: Iterable[Mapping[str, Any]] = (),
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.field = field
        self.remedy = remedy
        self.status = status
        self.request_id = request_id
        self.problems = list(problems)

    def __str__(self) -> str:
        return f"{self.detail} {self.remedy}" if self.remedy else self.detail


class InvalidInputError(DNetRegError, ValueError):
    """The data or the options cannot be used as they are.

    Examples
    --------
    >>> try:
    ...     client.fit(dataset, "height")
    ... except dnetreg.InvalidInputError as error:
    ...     print(error.status)
    422
    """


class TooLargeError(InvalidInputError):
    """The request or its answer is over one of the server's limits.

    Examples
    --------
    >>> try:
    ...     model.predict({"age": 12, "diagnosis": "x" * 20_000_000})
    ... except dnetreg.TooLargeError as error:
    ...     print(error.status)
    413
    """


class AccessError(DNetRegError):
    """The API key is absent, unknown or expired, or lacks the scope.

    Examples
    --------
    >>> try:
    ...     with Client(api_key="wrong") as stranger:
    ...         stranger.models()
    ... except dnetreg.AccessError as error:
    ...     print(error.status)
    401
    """


class NotFoundError(DNetRegError, LookupError):
    """Nothing has that id or alias in the key's project.

    Examples
    --------
    >>> try:
    ...     client.model("absent")
    ... except dnetreg.NotFoundError as error:
    ...     print(error.status)
    404
    """


class ConflictError(DNetRegError):
    """The item is in use.

    Examples
    --------
    >>> try:
    ...     client.set_alias("current", model)
    ...     model.delete()
    ... except dnetreg.ConflictError as error:
    ...     print(error.status)
    409
    """


class UnavailableError(DNetRegError):
    """The server could not be reached, or stayed busy. The same call may work later.

    Examples
    --------
    >>> try:
    ...     models = client.models()
    ... except dnetreg.UnavailableError:
    ...     models = []
    """


class JobFailedError(DNetRegError):
    """A job ended without a result, for another reason than its input.

    Examples
    --------
    >>> try:
    ...     fitted = client.fit(dataset, "age", rank=1)
    ... except dnetreg.JobFailedError as error:
    ...     print(error.detail)
    """


class JobCancelledError(JobFailedError):
    """The job was cancelled.

    Examples
    --------
    >>> try:
    ...     client.submit_permute(dataset, group="sex", n_permutations=10_000).cancel().result()
    ... except dnetreg.JobCancelledError as error:
    ...     print(type(error).__name__)
    JobCancelledError
    """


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
    extras: dict[str, Any] = {name: problem.get(name) for name in ("status", "request_id")}
    return kind(**_phrased(problem), problems=map(_phrased, problem.get("problems") or ()), **extras)


def _phrased(fault: Mapping[str, Any]) -> dict[str, Any]:
    remedy = fault.get("remedy") and phrase(str(fault["remedy"]))
    return {"detail": phrase(str(fault["detail"])), "field": fault.get("field"), "remedy": remedy}


def warn(messages: Iterable[str]) -> None:
    """Blame the user's line, however deep in this package the call is."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("dnetreg."):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(phrase(message), DNetRegWarning, stacklevel=level)
