"""Holding a stored model against another dataset."""

from service.jobs.executors.base import Context
from service.jobs.queue.attempt import Attempt
from service.storage.arrays.folders import Folder
from service.storage.records import EvaluationContent, Json, ModelContent

HEAVY = ("service.analysis.evaluation",)


def plan(attempt: Attempt) -> EvaluationContent:
    target = attempt.new_folder("evaluations")
    return attempt.run(evaluate, attempt.job.request, attempt.model(), attempt.dataset(), target)


def evaluate(
    context: Context, request: Json, content: ModelContent, dataset: Folder, target: Folder
) -> EvaluationContent:
    from service.analysis.evaluation import EvaluationRequest, run_evaluation
    from service.analysis.results.model import StoredModel

    model, cohort = StoredModel.load(content.summary, content.tuning_path, content.arrays), dataset.cohort()
    result = run_evaluation(EvaluationRequest.model_validate(request), model, cohort, context.progress)
    summary = result.summary.model_dump(mode="json")
    return EvaluationContent(summary, target.write_arrays(result.arrays), subjects=cohort.known_as())
