"""The client of the dnetreg service, and the functions that read cohorts and draw reports without one.

The estimators themselves are in `model_core`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dnetreg._client.client import Client
from dnetreg._client.jobs import Job
from dnetreg._client.models import Comparison, Model
from dnetreg._client.results import Dataset, Evaluation
from dnetreg._errors import (
    AccessError,
    ConflictError,
    DNetRegError,
    DNetRegWarning,
    InvalidInputError,
    JobCancelledError,
    JobFailedError,
    NotFoundError,
    TooLargeError,
    UnavailableError,
)

if TYPE_CHECKING:
    from dnetreg._local.cohorts import Cohort, read
    from dnetreg._local.reports import report

__all__ = [
    "AccessError",
    "Client",
    "Cohort",
    "Comparison",
    "ConflictError",
    "DNetRegError",
    "DNetRegWarning",
    "Dataset",
    "Evaluation",
    "InvalidInputError",
    "Job",
    "JobCancelledError",
    "JobFailedError",
    "Model",
    "NotFoundError",
    "TooLargeError",
    "UnavailableError",
    "read",
    "report",
]

# These load on first use, so that the client and the command start at once.
_LAZY = {"Cohort": "_local.cohorts", "read": "_local.cohorts", "report": "_local.reports"}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("dnetreg")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
