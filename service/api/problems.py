"""Errors as `application/problem+json` (RFC 9457)."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from pydantic import BaseModel, ConfigDict, Field
from starlette.responses import Response
from starlette.types import Scope

from service.errors import ServiceError

MEDIA_TYPE = "application/problem+json"
RETRY_SECONDS = 5

_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": str(RETRY_SECONDS)},
    503: {"Retry-After": str(RETRY_SECONDS)},
}
_MEANINGS = {
    401: "The key is missing, unknown, expired or revoked.",
    403: "The key lacks the scope.",
    404: "The key's project has no such item.",
    409: "The item's state does not allow this.",
    413: "The request or its answer is over a size limit.",
    422: "The request is invalid.",
    429: "The project's queue is full.",
    503: "The database or the store does not answer.",
    507: "The disk, or the project's share of it, is full.",
}


class Fault(BaseModel):
    detail: str = Field(description="The cause.")
    field: str | None = Field(default=None, description="The part of the request that is at fault.")
    remedy: str | None = Field(default=None, description="What to do.")


class Failure(Fault):
    """Why a request or a job failed."""

    title: str
    status: int
    problems: list[Fault] = Field(default=[], description="Each fault, where several were found at once.")


class Problem(Failure):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "type": "about:blank",
                    "title": "Invalid input",
                    "status": 422,
                    "detail": "'sex' has no level 'X'.",
                    "field": "subjects.0.sex",
                    "remedy": "Its levels are 'F', 'M'.",
                    "request_id": "5f0c1d2e3a4b6c7d",
                }
            ]
        }
    )

    type: str
    request_id: str = Field(description="Finds the request in the server's log.")
    error: str | None = Field(
        default=None, description="Under /v2 only: the cause and the remedy as one text."
    )


class RoutingError(ServiceError):
    """No route takes this path or method."""

    def __init__(self, status: int, method: str) -> None:
        cause = "There is no such route." if status == 404 else f"This route does not answer {method}."
        super().__init__(cause, remedy="/docs lists the routes.")
        self.status, self.title = status, HTTPStatus(status).phrase


def problem_response(error: ServiceError, scope: Scope, headers: Mapping[str, str] | None = None) -> Response:
    problem = Problem(
        type="about:blank",
        title=error.title,
        status=error.status,
        detail=error.detail,
        field=error.field,
        remedy=error.remedy,
        request_id=scope["state"]["request_id"],
    )
    if error.problems:
        problem.problems = [Fault.model_validate(fault) for fault in error.problems]
    # Clients of the Open Inference Protocol look for this member.
    if scope["path"].startswith(f"{scope['root_path']}/v2"):
        problem.error = str(error)
    all_headers = {**_HEADERS.get(error.status, {}), **(headers or {})}
    return Response(problem.model_dump_json(exclude_unset=True), error.status, all_headers, MEDIA_TYPE)


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI entries of these refusals."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in sorted(statuses)}
