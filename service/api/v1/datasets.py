"""Uploading, inspecting and deleting datasets."""

from pathlib import Path
from typing import Annotated

from fastapi import Query, Request
from fastapi.concurrency import contextmanager_in_threadpool, run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field

from service.analysis.requests.bodies import Name
from service.api.access import guarded_router, needs
from service.api.bodies import parse_json
from service.api.context import Call
from service.api.encodings import BINARY, attachment
from service.api.v1.multipart import Form, receive_form
from service.api.v1.paging import Page, Paging
from service.api.v1.submission import REFUSALS, Submission, Submit, as_sent
from service.api.v1.views import Dataset, Holder, Job, Withdrawal
from service.api.validation import validate
from service.dataset.options import DatasetOptions, NetworkOptions
from service.errors import InvalidInputError
from service.ingest.assembly.construction import check_rebuild
from service.ingest.consent import withdrawn_people

_FILE_PARTS = {
    "data": "The cohort's networks or time series: one array file, or an archive of per-subject files.",
    "covariates": "A table with a row for each subject.",
    "nodes": "A table of the nodes' labels and attributes.",
    "events": "A table of task events, for the report.",
    "censor": "Masks of the volumes to leave out.",
}
_FORM = {
    "schema": {
        "type": "object",
        "required": ["data"],
        "additionalProperties": False,
        "properties": {
            **{part: BINARY["schema"] | {"description": text} for part, text in _FILE_PARTS.items()},
            "options": {"$ref": "#/components/schemas/DatasetOptions"},
        },
    },
    "encoding": {"options": {"contentType": "application/json"}},
}

SubjectIds = Annotated[list[Name], Field(min_length=1, max_length=10_000)]
# More might not fit in an address.
QueriedIds = Annotated[
    list[Name], Query(min_length=1, max_length=10, description="A subject's id. Repeatable.")
]


class WithdrawalRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"subjects": ["sub-007"]}]})

    subjects: SubjectIds = Field(description="Their ids in this dataset.")


router = guarded_router("/v1/datasets", "datasets")


@router.post("", status_code=202, **needs("write", *REFUSALS, takes={"multipart/form-data": _FORM}))
async def upload_dataset(call: Call, submit: Submit, request: Request) -> Job:
    """The files stream to disk, and a job reads them. Its `result_id` is the dataset."""
    if submit.idempotency_key is None:  # a repeat must find its job even when the queue is full
        await run_in_threadpool(call.storage.jobs.check_room, call.project)
    limit = call.resources.settings.limits.max_upload_bytes
    async with contextmanager_in_threadpool(call.storage.staging()) as folder:
        form = await receive_form(request, folder, _FILE_PARTS, limit)
        return await run_in_threadpool(_queue_upload, submit, form, folder)


def _queue_upload(submit: Submission, form: Form, folder: Path) -> Job:
    if "data" not in form.file_names:
        remedy = "Attach the networks or time series, as with curl -F data=@cohort.zip."
        raise InvalidInputError("The form has no part named 'data'.", field="data", remedy=remedy)
    options = validate(DatasetOptions, parse_json(form.options.strip() or b"{}", "options"), "options")
    request = {"options": as_sent(options), "files": form.file_names}
    idempotency = submit.idempotency(
        "dataset", request, [form.digests[part] for part in sorted(form.file_names)]
    )
    jobs, project = submit.call.storage.jobs, submit.call.project
    return submit.accepted(jobs.submit(project, "dataset", request, upload=folder, idempotency=idempotency))


@router.get("", **needs("read"))
def list_datasets(call: Call, page: Paging) -> Page[Dataset]:
    """Newest first."""
    return page.of(call.storage.datasets, call.project, Dataset.of)


@router.get("/{id}", **needs("read", 404))
def get_dataset(call: Call, id: str) -> Dataset:
    """How the upload was read. `notices` lists all that was inferred."""
    return Dataset.of(call.storage.datasets.get(call.project, id))


@router.delete("/{id}", status_code=204, **needs("write", 404, 409))
def delete_dataset(call: Call, id: str) -> None:
    """Refused while a job uses it. Its models stay."""
    call.storage.datasets.delete(call.project, id)


@router.post("/{id}/rebuild", status_code=202, **needs("write", 404, *REFUSALS))
def rebuild_dataset(submit: Submit, id: str, options: NetworkOptions) -> Job:
    """Make a new dataset from this one's time series, with another window or threshold."""
    request = {"options": as_sent(options)}
    return submit.on_dataset("rebuild", id, request, lambda cohort: check_rebuild(cohort.summary, options))


@router.post("/{id}/withdraw", status_code=202, **needs("write", 404, *REFUSALS))
def withdraw_subjects(call: Call, submit: Submit, id: str, body: WithdrawalRequest) -> Withdrawal:
    """Make a new dataset without these subjects, and list all that still draws on them."""
    job = submit.on_dataset(
        "withdrawal", id, as_sent(body), lambda cohort: withdrawn_people(cohort, body.subjects)
    )
    return Withdrawal(**dict(job), holders=_holders(call, id, body.subjects))


@router.get("/{id}/holders", **needs("read", 404))
def list_holders(call: Call, id: str, subject: QueriedIds) -> Page[Holder]:
    """All that draws on these subjects. The dataset may be the one that their withdrawal made."""
    return Page(items=_holders(call, id, subject), next_cursor=None)


def _holders(call: Call, dataset_id: str, subjects: list[str]) -> list[Holder]:
    return [
        Holder(**vars(found)) for found in call.storage.lineage.holders(call.project, dataset_id, subjects)
    ]


@router.get(
    "/{id}/download",
    response_class=StreamingResponse,
    **needs("read", 404, answers={"application/zip": BINARY}),
)
def download_dataset(
    call: Call,
    id: str,
    zarr_format: Annotated[int, Query(ge=2, le=3, description="R and MATLAB read version 2.")] = 3,
) -> StreamingResponse:
    """The canonical Zarr store as a zip, which opens in xarray. It holds subject-level data."""
    datasets = call.storage.datasets
    with call.storage.reading(datasets, call.project, id) as dataset:
        datasets.check(dataset)  # once the answer has begun, damage could only cut it short
        pieces = datasets.folder(dataset).cohort().stream_zip(zarr_format)
    return StreamingResponse(pieces, headers=attachment(f"{id}.zarr.zip"), media_type="application/zip")
