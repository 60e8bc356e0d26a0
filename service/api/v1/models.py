"""Fitting models, reading them, and moving them between servers."""

import hashlib
from functools import partial
from typing import IO, Annotated

import psutil
from fastapi import Query, Request, Response
from fastapi.concurrency import contextmanager_in_threadpool, run_in_threadpool

from model_core.data.nodes import MAX_COMMUNITIES
from model_core.results.edge_table import EdgeRow
from model_core.results.network_tests import NetworkTests
from service.analysis.requests.bodies import FitRequest
from service.analysis.requests.checks import check_fit
from service.analysis.results.communities import model_communities
from service.analysis.results.model import MAX_MODEL_BYTES, export_model, import_model
from service.analysis.results.summaries import CommunitySummary
from service.api.access import guarded_router, needs
from service.api.bodies import limited_stream
from service.api.context import Call, ModelReference
from service.api.encodings import BINARY, attachment, json_response
from service.api.v1 import results
from service.api.v1.drawings import add_drawing_routes, moments
from service.api.v1.paging import Page, Paging
from service.api.v1.results import EdgeFilters, Present, TableFormat, TableQuery, TensorFormat
from service.api.v1.submission import REFUSALS, Submission, Submit, as_sent
from service.api.v1.views import Job, ListedModel, Model
from service.storage.records import ModelContent

_EXPORT = "application/octet-stream"

router = guarded_router("/v1", "models")


@router.post("/fits", status_code=202, **needs("write", 404, *REFUSALS))
def fit_model(submit: Submit, fit: FitRequest) -> Job:
    """Queue a fit. The job's `result_id` is the model."""
    check = partial(check_fit, fit, min_level_size=submit.call.resources.settings.min_level_size)
    return submit.on_dataset("fit", fit.dataset_id, as_sent(fit), check)


@router.get("/models", **needs("read"))
def list_models(call: Call, page: Paging, dataset_id: str | None = None) -> Page[ListedModel]:
    """Newest first, without their tuning paths."""
    return page.of(call.storage.models, call.project, ListedModel.of, dataset_id=dataset_id)


@router.post("/models/import", status_code=201, **needs("write", 413, 507, takes={_EXPORT: BINARY}))
async def import_model_file(call: Call, submit: Submit, request: Request) -> Model:
    """The body is the file that `/export` gave, on this server or another."""
    limit = call.resources.settings.limits.max_upload_bytes
    digest, remedy = hashlib.sha256(), "Send one exported model, or have the upload limit raised."
    async with contextmanager_in_threadpool(call.storage.staging()) as folder:
        with (folder / "model").open("w+b") as file:
            async for chunk in limited_stream(request, limit, remedy):
                digest.update(chunk)
                await run_in_threadpool(file.write, chunk)
            return await call.resources.compute(lambda: _keep(submit, file, digest.hexdigest()))


def _keep(submit: Submission, file: IO[bytes], digest: str) -> Model:
    # Any model that this machine could have fitted, but no small file that unpacks to all its memory.
    plausible = file.tell() * submit.call.resources.settings.limits.max_expansion
    model = import_model(file, max(MAX_MODEL_BYTES, min(plausible, psutil.virtual_memory().total // 2)))
    content = ModelContent(model.summary.model_dump(mode="json"), model.tuning_path, model.arrays)
    idempotency = submit.idempotency("import", digest)
    record = submit.call.storage.models.add(submit.call.project, content, idempotency)
    submit.locate(f"/v1/models/{record.id}")
    return Model.of(record, tuning_path=model.tuning_path)


@router.get("/models/{id}", **needs("read", 404))
def get_model(call: Call, id: ModelReference) -> Model:
    """What was chosen, and the whole eBIC path. Read its `warnings`."""
    record, tuning_path = call.storage.models.with_tuning_path(call.project, id)
    return Model.of(record, tuning_path=tuning_path)


@router.delete("/models/{id}", status_code=204, **needs("write", 404, 409))
async def delete_model(call: Call, id: ModelReference) -> None:
    """Refused while an alias, a permutation result or an unfinished job points at it."""
    await call.resources.rename(lambda: call.storage.models.delete(call.project, id))


@router.get("/models/{id}/export", response_class=Response, **needs("read", 404, answers={_EXPORT: BINARY}))
async def export_model_file(call: Call, id: ModelReference) -> Response:
    """The whole model as one `.npz` file. It holds means of groups, and no subject's id or row."""
    model_id, model = await call.model(id)
    file = await call.resources.compute(lambda: export_model(model))
    return Response(file, headers=attachment(f"{model_id}.npz"), media_type=_EXPORT)


@router.get(
    "/models/{id}/tensors", response_model=results.Tensors, **needs("read", 404, 413, answers=results.NPZ)
)
async def get_model_tensors(
    call: Call, present: Present, id: ModelReference, format: TensorFormat = None
) -> Response:
    """`baseline` (node, node, basis), `slopes` (column, node, node, basis), the factors and the p-values."""
    return await present.tensors(*await call.model(id), format)


@router.get(
    "/models/{id}/edges", response_model=Page[EdgeRow], **needs("read", 404, 413, answers=results.CSV)
)
async def get_model_edges(call: Call, present: Present, id: ModelReference, query: EdgeFilters) -> Response:
    """A row for each column of the design and edge, the strongest evidence first."""
    model_id, model = await call.model(id)
    return await present.edges(model_id, model.edge_table, query)


@router.get("/models/{id}/tests", response_model=NetworkTests, **needs("read", 404, answers=results.CSV))
async def get_model_tests(
    call: Call, present: Present, id: ModelReference, format: TableFormat = None
) -> Response:
    """Each covariate's tests of the whole network, pairs of communities, nodes and clusters."""
    model_id, model = await call.model(id)
    if present.wants_csv(format):
        return await present.table(model_id, "tests", lambda: model.tests().table(), TableQuery(format="csv"))
    return await call.resources.compute(lambda: json_response(model.tests().model_dump()))


@router.get("/models/{id}/communities", **needs("read", 404))
async def get_model_communities(
    call: Call,
    id: ModelReference,
    k: Annotated[int | None, Query(ge=1, le=MAX_COMMUNITIES, description="Default: chosen.")] = None,
    seed: Annotated[int, Query(ge=0, le=2**32 - 1)] = 0,
    labels_from: Annotated[str | None, Query(description="Apply this other model's communities.")] = None,
) -> CommunitySummary:
    """K-means on the singular vectors of the baseline, averaged over time."""
    _, model = await call.model(id)
    source = None if labels_from is None else (await call.model(labels_from))[1]
    return await call.resources.compute(lambda: model_communities(model, k, seed, source))


add_drawing_routes(router, "/models/{id}", "model", moments)
