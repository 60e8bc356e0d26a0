"""Fitting a model."""

from typing import TYPE_CHECKING

from service.jobs.executors.base import Context
from service.jobs.queue.attempt import Attempt
from service.storage.arrays.folders import Folder
from service.storage.records import Json, ModelContent

if TYPE_CHECKING:
    from service.analysis.requests.sample import Sample
    from service.analysis.results.model import StoredModel
    from service.dataset.stored import StoredCohort

HEAVY = ("service.analysis.fit",)


def plan(attempt: Attempt) -> ModelContent:
    return attempt.run(fit, attempt.job.request, attempt.dataset())


def fit(context: Context, request: Json, dataset: Folder) -> ModelContent:
    from model_core.estimators.warming import warm_up
    from service.analysis.fit import run_fit
    from service.analysis.requests.bodies import FitRequest
    from service.analysis.requests.checks import check_fit

    warm_up()  # after an install, this compiles on two cores what the fit would on one
    asked, cohort = FitRequest.model_validate(request), dataset.cohort()
    model = run_fit(asked, cohort, context.progress)
    everyone = model.summary.n_subjects == cohort.summary.n_subjects
    return content_of(model, cohort.known_as() if everyone else ids_of(check_fit(asked, cohort), cohort))


def content_of(model: "StoredModel", subjects: list[str]) -> ModelContent:
    return ModelContent(
        model.summary.model_dump(mode="json"), model.tuning_path, model.arrays, subjects=subjects
    )


def ids_of(sample: "Sample", cohort: "StoredCohort") -> list[str]:
    return cohort.known_as(sample.subjects)
