"""The client of the dnetreg service. The estimators themselves are in `model_core`."""

from dnetreg._client import Client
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
from dnetreg._jobs import Job
from dnetreg._results import Comparison, Dataset, Model

__all__ = [
    "AccessError",
    "Client",
    "Comparison",
    "ConflictError",
    "DNetRegError",
    "DNetRegWarning",
    "Dataset",
    "InvalidInputError",
    "Job",
    "JobCancelledError",
    "JobFailedError",
    "Model",
    "NotFoundError",
    "TooLargeError",
    "UnavailableError",
]
