"""Failures that the user caused or can mend. The API reports them as problem+json."""

from collections.abc import Iterable

Problem = dict[str, str | None]


class ServiceError(Exception):
    """`detail` names the cause, `field` the part of the request, and `remedy` what to do.

    Where several faults were found at once, `problems` has those three for each.
    """

    status = 500
    title = "Internal error"

    def __init__(
        self,
        detail: str,
        *,
        field: str | None = None,
        remedy: str | None = None,
        problems: Iterable[Problem] = (),
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.field = field
        self.remedy = remedy
        self.problems = list(problems)

    def as_problem(self) -> Problem:
        return {"detail": self.detail, "field": self.field, "remedy": self.remedy}

    def __str__(self) -> str:
        return f"{self.detail} {self.remedy}" if self.remedy else self.detail


class UnauthorizedError(ServiceError):
    status = 401
    title = "Not authenticated"


class ForbiddenError(ServiceError):
    status = 403
    title = "Not allowed"


class NotFoundError(ServiceError):
    status = 404
    title = "Not found"


class ConflictError(ServiceError):
    status = 409
    title = "Conflict"


class TooLargeError(ServiceError):
    status = 413
    title = "Too large"


class InvalidInputError(ServiceError):
    status = 422
    title = "Invalid input"


class TooManyJobsError(ServiceError):
    status = 429
    title = "Too many jobs"


class DamagedStoreError(ServiceError):
    title = "Store damaged"


class StoreRefusedError(ServiceError):
    title = "Store refused"


class UnavailableError(ServiceError):
    status = 503
    title = "Unavailable"


class StorageFullError(ServiceError):
    status = 507
    title = "Storage full"
