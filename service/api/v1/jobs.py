"""Watching, cancelling and deleting jobs."""

from typing import Annotated

from fastapi import Query

from service.api.access import guarded_router, needs
from service.api.context import Call
from service.api.v1.paging import Page, Paging
from service.api.v1.views import Job
from service.storage.records import JobKind, JobStatus

MAX_WAIT_SECONDS = 60

router = guarded_router("/v1/jobs", "jobs")


@router.get("", **needs("read"))
def list_jobs(
    call: Call, page: Paging, status: JobStatus | None = None, kind: JobKind | None = None
) -> Page[Job]:
    """Newest first."""
    return page.of(call.storage.jobs, call.project, Job.of, status=status, kind=kind)


@router.get("/{id}", **needs("read", 404))
async def get_job(
    call: Call,
    id: str,
    wait: Annotated[
        float,
        Query(ge=0, description=f"Seconds to wait for the job's end; at most {MAX_WAIT_SECONDS} are used."),
    ] = 0,
) -> Job:
    """With `wait`, the answer comes as soon as the job ends, or else when the time is up."""
    return Job.of(await call.storage.jobs.wait(call.project, id, min(wait, MAX_WAIT_SECONDS)))


@router.post("/{id}/cancel", **needs("write", 404))
def cancel_job(call: Call, id: str) -> Job:
    """A job that has already ended is returned as it is."""
    return Job.of(call.storage.jobs.cancel(call.project, id))


@router.delete("/{id}", status_code=204, **needs("write", 404, 409))
def delete_job(call: Call, id: str) -> None:
    """Forget a job that has ended. Its result stays."""
    call.storage.jobs.delete(call.project, id)
