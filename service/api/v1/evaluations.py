"""Holding new subjects against a model, and reading the result. Most of it is subject-level data."""

from functools import partial
from typing import Annotated

from fastapi import Depends, Query, Response
from fastapi.concurrency import run_in_threadpool

from service.analysis.evaluation import EvaluationRequest, StoredEvaluation, SubjectRow, check_evaluation
from service.api.access import guarded_router, needs
from service.api.context import Call
from service.api.v1 import results
from service.api.v1.drawings import add_drawing_routes
from service.api.v1.paging import Page, Paging
from service.api.v1.results import Present, TableQuery, TensorFormat
from service.api.v1.submission import REFUSALS, Submit, as_sent
from service.api.v1.views import Evaluation, Job

router = guarded_router("/v1/evaluations", "evaluations")


def _stored(call: Call, id: str) -> StoredEvaluation:
    with call.storage.reading(call.storage.evaluations, call.project, id) as record:
        return StoredEvaluation.load(record.summary, call.storage.evaluations.arrays(record))


Stored = Annotated[StoredEvaluation, Depends(_stored)]


@router.post("", status_code=202, **needs("write", 404, *REFUSALS))
async def evaluate_subjects(call: Call, submit: Submit, body: EvaluationRequest) -> Job:
    """Queue an evaluation. The job's `result_id` is the evaluation."""
    model_id, model = await call.model(body.model_id)
    check = partial(check_evaluation, body, model)
    return await run_in_threadpool(
        submit.on_dataset, "evaluation", body.dataset_id, as_sent(body), check, model_id=model_id
    )


@router.get("", **needs("read"))
def list_evaluations(
    call: Call, page: Paging, model_id: str | None = None, dataset_id: str | None = None
) -> Page[Evaluation]:
    """Newest first."""
    filters = {"model_id": model_id, "dataset_id": dataset_id}
    return page.of(call.storage.evaluations, call.project, Evaluation.of, **filters)


@router.get("/{id}", **needs("read", 404))
def get_evaluation(call: Call, id: str) -> Evaluation:
    """The mean loss, and how many subjects lie above the 95th centile. Read its `warnings`."""
    return Evaluation.of(call.storage.evaluations.get(call.project, id))


@router.delete("/{id}", status_code=204, **needs("write", 404))
def delete_evaluation(call: Call, id: str) -> None:
    """Its model and its dataset stay."""
    call.storage.evaluations.delete(call.project, id)


@router.get("/{id}/subjects", response_model=Page[SubjectRow], **needs("read", 404, 413, answers=results.CSV))
async def get_evaluation_subjects(
    present: Present, id: str, result: Stored, query: Annotated[TableQuery, Query()]
) -> Response:
    """Each subject's loss, deviation score and centile."""
    return await present.table(id, "subjects", result.subject_table, query)


@router.get("/{id}/tensors", response_model=results.Tensors, **needs("read", 404, 413, answers=results.NPZ))
async def get_evaluation_tensors(
    present: Present, id: str, result: Stored, format: TensorFormat = None
) -> Response:
    """`z` (subject, node, node), with each subject's id and scores."""
    return await present.tensors(id, result, format)


add_drawing_routes(router, "/{id}", "evaluation")
