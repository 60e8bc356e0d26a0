"""The client of the dnetreg service, and the functions that read cohorts and draw reports without one.

The estimators themselves are in `model_core`.
"""

from importlib import import_module
from typing import Any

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

__all__ = [
    "AccessError",
    "Client",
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
]

# These load on first use, so that the client and the command start at once.
_LAZY: dict[str, str] = {}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("dnetreg")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
