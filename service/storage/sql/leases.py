"""Jobs as a worker sees them.

A claim raises the job's attempt number, and each later write is conditional on it. So a worker whose job
was cancelled, or taken over while it stalled, changes nothing.
"""

import logging
from dataclasses import replace

import sqlalchemy as sa

from service.settings import Settings
from service.storage.records import DatasetContent, Failure, Job, Json, ModelContent, Progress, Result, now
from service.storage.sql.changes import QUEUE, Changes
from service.storage.sql.collection import to_record
from service.storage.sql.database import Database
from service.storage.sql.datasets import insert_dataset
from service.storage.sql.ledger import Ledger
from service.storage.sql.models import insert_model
from service.storage.sql.permutations import insert_permutation
from service.storage.sql.tables import FORMAT_VERSION, jobs

_QUEUED: Json = {"status": "queued", "stage": None, "seconds_left": None}
_WORKER_LOST = Failure(
    "The worker stopped answering: it was killed, or its machine went down.",
    "Submit the job again. If this recurs, check the worker's memory and its log.",
    passing=True,
)

log = logging.getLogger("dnetreg.jobs")


class LeaseLostError(Exception):
    """The job is no longer this attempt's."""


class Leases:
    def __init__(self, database: Database, ledger: Ledger, changes: Changes, settings: Settings) -> None:
        self._database = database
        self._ledger = ledger
        self._changes = changes
        self._seconds = settings.lease_seconds
        self._max_attempts = settings.max_attempts

    def claim(self) -> Job | None:
        """Take the oldest job that is queued, or whose worker has gone silent."""
        lapsed = (jobs.c.status == "running") & (jobs.c.lease_ends < self._database.clock)
        oldest = (
            sa.select(jobs)
            .where((jobs.c.status == "queued") | lapsed, jobs.c.format_version <= FORMAT_VERSION)
            .order_by(jobs.c.created_at)
            .limit(1)
        )
        with self._database.read() as connection:  # an idle worker takes no write lock
            if connection.execute(oldest).first() is None:
                return None
        with self._database.write() as connection:
            while row := connection.execute(oldest.with_for_update(skip_locked=True)).first():
                job = to_record(Job, row)
                if job.status == "queued":
                    return self._update(connection, job, self._starting(job))
                log.warning("lease lapsed", extra={"job_id": job.id, "attempt": job.attempt})
                self._update(connection, job, self._after_failure(job, _WORKER_LOST))
        return None

    def check(self, job: Job) -> None:
        with self._database.read() as connection:
            if connection.scalar(sa.select(jobs.c.id).where(_unchanged(job))) is None:
                raise LeaseLostError

    def heartbeat(self, job: Job, progress: Progress) -> None:
        self._write(job, vars(progress) | self._renewed())

    def reserve(self, job: Job, path: str) -> None:
        """Enter a folder of the store that this attempt is about to write."""
        with self._database.write() as connection:
            self._update(connection, job, self._renewed())
            self._ledger.enter(connection, path, job.id)

    def save_checkpoint(self, job: Job, path: str) -> None:
        self._write(job, {"checkpoint": path})

    def succeed(self, job: Job, result: Result) -> str:
        """Publish the result and end the job in one transaction."""
        with self._database.write() as connection:
            self._update(connection, job, self._renewed())
            result_id = _insert(connection, job, result)
            whole = {"result_id": result_id, "progress": 1.0, "done": jobs.c.total}
            self._update(connection, job, _ended("succeeded") | whole)
        self._changes.announce(job.id)
        return result_id

    def fail(self, job: Job, failure: Failure) -> Job:
        """End the job, or queue it again if the failure may pass and an attempt is left."""
        job = self._write(job, self._after_failure(job, failure))
        self._changes.announce(QUEUE if job.active else job.id)
        return job

    def hand_back(self, job: Job) -> None:
        """Queue the job again, at no cost to its attempts, because its worker is shutting down."""
        self._write(job, _QUEUED)

    def _starting(self, job: Job) -> Json:
        attempt = {"status": "running", "attempt": job.attempt + 1, "started_at": job.started_at or now()}
        return attempt | self._renewed()

    def _renewed(self) -> Json:
        return {"lease_ends": self._database.clock + self._seconds}

    def _after_failure(self, job: Job, failure: Failure) -> Json:
        failures = job.failures + 1
        if not failure.passing:
            return _failed(failure)
        if failures < self._max_attempts:
            return _QUEUED | {"failures": failures}
        detail = f"{failure.detail} The job was given up after attempt {failures} of {self._max_attempts}."
        return _failed(replace(failure, detail=detail))

    def _write(self, job: Job, values: Json) -> Job:
        with self._database.write() as connection:
            return self._update(connection, job, values)

    def _update(self, connection: sa.Connection, job: Job, values: Json) -> Job:
        row = connection.execute(jobs.update().where(_unchanged(job)).values(values).returning(jobs)).first()
        if row is None:
            raise LeaseLostError
        return to_record(Job, row)


def _unchanged(job: Job) -> sa.ColumnElement[bool]:
    return sa.and_(jobs.c.id == job.id, jobs.c.attempt == job.attempt, jobs.c.status == job.status)


def _ended(status: str) -> Json:
    return {"status": status, "finished_at": now(), "stage": None, "seconds_left": None}


def _failed(failure: Failure) -> Json:
    problem = {name: value for name, value in vars(failure).items() if name != "passing" and value != ()}
    return _ended("failed") | {"error": problem}


def _insert(connection: sa.Connection, job: Job, result: Result) -> str:
    if isinstance(result, DatasetContent):
        return insert_dataset(connection, job, result)
    if isinstance(result, ModelContent):
        return insert_model(connection, job.project, result, job)
    return insert_permutation(connection, job, result)
