"""Requests that create something: their `Idempotency-Key`, and the 202 that answers with a job."""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Header, Request, Response
from pydantic import BaseModel

from service.api.context import Call, Caller
from service.api.v1.views import Job
from service.dataset.stored import StoredCohort
from service.storage import records

REFUSALS = (413, 429, 507)


@dataclass(frozen=True)
class Submission:
    call: Caller
    idempotency_key: str | None
    root_path: str
    response: Response

    def idempotency(self, *content: object) -> records.Idempotency | None:
        """`content` is whatever tells this request from another."""
        if self.idempotency_key is None:
            return None
        fingerprint = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
        return records.Idempotency(self.idempotency_key, fingerprint)

    def locate(self, path: str) -> None:
        self.response.headers["Location"] = self.root_path + path

    def accepted(self, job: records.Job) -> Job:
        self.locate(f"/v1/jobs/{job.id}")
        return Job.of(job)

    def on_dataset(
        self,
        kind: records.JobKind,
        dataset_id: str,
        request: records.Json,
        check: Callable[[StoredCohort], object],
        **resolved: str,
    ) -> Job:
        """Queue a job, unless `check` can tell at once that it would fail.

        `resolved` replaces the request's aliases. A repeat gets the first job even if one has moved since.
        """
        jobs, project = self.call.storage.jobs, self.call.project
        idempotency = self.idempotency(kind, dataset_id, request)
        job = jobs.replay(project, idempotency) if idempotency else None
        if job is None:
            with open_cohort(self.call, dataset_id) as cohort:
                check(cohort)
            job = jobs.submit(
                project, kind, request | resolved, dataset_id=dataset_id, idempotency=idempotency
            )
        return self.accepted(job)


def as_sent(body: BaseModel) -> records.Json:
    return body.model_dump(mode="json", exclude_unset=True)


@contextmanager
def open_cohort(call: Caller, dataset_id: str) -> Iterator[StoredCohort]:
    with call.storage.reading(call.storage.datasets, call.project, dataset_id) as dataset:
        yield call.storage.datasets.folder(dataset).cohort()


async def _submission(
    call: Call,
    request: Request,
    response: Response,
    idempotency_key: Annotated[
        str | None,
        Header(
            alias="Idempotency-Key",
            min_length=1,
            max_length=255,
            description="For a day, a repeat of the request with this key gets what the first one made.",
        ),
    ] = None,
) -> Submission:
    return Submission(call, idempotency_key, request.scope["root_path"], response)


Submit = Annotated[Submission, Depends(_submission)]
