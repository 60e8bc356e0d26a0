"""The JSON half of a stored model: the library's, with the dataset's facts."""

from typing import Any

from pydantic import ConfigDict, Field, field_validator

from model_core.design.variables import Stored
from model_core.results.summary import Analysis, Count, FitSummary
from service.analysis.requests.bodies import FitRequest
from service.dataset.events import Event
from service.dataset.nodes import NodeTable
from service.dataset.options import Family
from service.dataset.summary import Construction

# In the options of a model that the library fitted.
NO_DATASET = "(none)"


class Result(Analysis):
    """What models and comparisons both record."""

    family: Family
    nodes: NodeTable  # type: ignore[assignment]
    dataset_hash: str = Field("", description="Empty for a model that the library fitted.")
    construction: Construction | None = Field(None, description="How the dataset's series became networks.")
    tr: float | None = None
    n_dataset_subjects: Count | None = Field(None, description="Before `subset` and `drop_missing`.")
    n_dropped: Count | None = Field(None, description="Subjects that `drop_missing` left out.")
    n_unreadable: Count | None = Field(None, description="Subjects that the upload left out.")
    n_withdrawn: Count | None = None
    n_censored_volumes: Count | None = None
    n_censored_subjects: Count | None = None


class ModelSummary(Result, FitSummary):
    model_config = ConfigDict(extra="ignore")

    family: Family
    nodes: NodeTable  # type: ignore[assignment]
    options: FitRequest = Field(  # type: ignore[assignment]
        description="The request, with its defaults and inferences filled in."
    )
    events: list[Event] = Field([])

    @field_validator("options", mode="before")
    @classmethod
    def _from_the_library(cls, options: Any) -> Any:
        return {"dataset_id": NO_DATASET} | options if isinstance(options, dict) else options


class CommunitySummary(Stored):
    """Communities are numbered from 1."""

    k: int
    nodes: list[str]
    labels: list[int] = Field(description="The community of each of `nodes`.")
    order: list[int] = Field(description="Positions in `nodes`, community by community, for heat maps.")
    membership: dict[str, int] = Field(description="By node label; a comparison takes it as `communities`.")
    connectivity: list[list[float | None]] = Field(
        description="The mean baseline network within and between the communities, in their order."
    )
