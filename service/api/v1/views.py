"""Stored items as the API shows them. The class names are the schema names of the OpenAPI file."""

from datetime import datetime
from typing import Any, Self

from pydantic import BaseModel, Field

from model_core.results.summary import Candidate
from service.analysis.results.comparison import ComparisonSummary
from service.analysis.results.evaluation import EvaluationSummary
from service.analysis.results.summaries import ModelSummary
from service.api.problems import Failure
from service.dataset.summary import DatasetSummary
from service.storage import records


class Item(BaseModel):
    id: str
    created_at: datetime


class Job(Item):
    kind: records.JobKind
    status: records.JobStatus
    progress: float = Field(description="From 0 to 1.")
    result_id: str | None = Field(
        description="The dataset, model, permutation result or evaluation, on success."
    )
    error: Failure | None
    queue_position: int | None = Field(description="While it is queued: 1 is the next to start.")
    stage: str | None = Field(description="What it is doing now.")
    done: int | None = Field(description="Permutations finished, of `total`.")
    total: int | None
    seconds_left: float | None
    dataset_id: str | None = Field(description="The dataset that it works on.")
    request: dict[str, Any]
    attempt: int = Field(description="How many times a worker has started it.")
    started_at: datetime | None
    finished_at: datetime | None

    @classmethod
    def of(cls, job: records.Job) -> Self:
        return cls.model_validate(vars(job))


class Holder(BaseModel):
    """Something that draws on a subject."""

    kind: str = Field(description="dataset, model, permutation, evaluation or job.")
    id: str
    match: records.Match = Field(
        description="`same upload` is certain. With `same id`, another upload has a subject of that id. "
        "With `unknown` there is no record of its subjects, as for an imported model."
    )


class Withdrawal(Job):
    holders: list[Holder] = Field(description="All that draws on the subjects now. None of it is deleted.")


class Dataset(DatasetSummary, Item):
    job_id: str

    @classmethod
    def of(cls, dataset: records.Dataset) -> Self:
        return cls.model_validate(dataset.summary | vars(dataset))


class ListedModel(ModelSummary, Item):
    dataset_id: str | None = Field(description="Null for an imported model.")
    job_id: str | None
    predictor: dict[str, Any] = Field(exclude=True)  # part of the stored form, not of the API

    @classmethod
    def of(cls, model: records.Model, **more: object) -> Self:
        return cls.model_validate(model.summary | vars(model) | more)


class Model(ListedModel):
    tuning_path: list[Candidate] = Field(description="Every candidate that eBIC scored.")


class Permutation(ComparisonSummary, Item):
    dataset_id: str
    job_id: str
    model_ids: list[str] = Field(description="The two groups' fits, in the order of `groups`.")

    @classmethod
    def of(cls, result: records.Permutation) -> Self:
        return cls.model_validate(result.summary | vars(result) | {"model_ids": result.model_ids})


class Evaluation(EvaluationSummary, Item):
    model_id: str
    dataset_id: str
    job_id: str

    @classmethod
    def of(cls, result: records.Evaluation) -> Self:
        return cls.model_validate(result.summary | vars(result))


class Alias(BaseModel):
    name: str
    model_id: str
    updated_at: datetime

    @classmethod
    def of(cls, alias: records.Alias) -> Self:
        return cls.model_validate(vars(alias))
