"""The client of the dnetreg service. The estimators themselves are in `model_core`."""

from dnetreg._client.client import Client
from dnetreg._client.jobs import Job
from dnetreg._client.results import Comparison, Dataset, Model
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
    "InvalidInputError",
    "Job",
    "JobCancelledError",
    "JobFailedError",
    "Model",
    "NotFoundError",
    "TooLargeError",
    "UnavailableError",
]
