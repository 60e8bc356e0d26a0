"""Jobs as a worker sees them.

A claim raises the job's attempt number, and each later write is conditional on it. So a worker whose job
was cancelled, or taken over while it stalled, changes nothing.
"""

import logging
from dataclasses import replace

import sqlalchemy as sa

from service.settings import Settings
from service.storage.queue import turns
from service.storage.queue.changes import QUEUE, Changes
from service.storage.queue.publishing import publish
from service.storage.records import Failure, Job, Json, Progress, Result, now
from service.storage.results.usage import WHATEVER_IS_STORED, Usage
from service.storage.sql.collection import to_record
from service.storage.sql.database import Database
from service.storage.sql.ledger import Ledger
from service.storage.sql.tables import FORMAT_VERSION, jobs

_WORKER_LOST = Failure(
    "The worker stopped answering: it was killed, or its machine went down.",
    "Submit the job again. If this recurs, check the worker's memory and its log.",
    passing=True,
)

log = logging.getLogger("dnetreg.jobs")


class LeaseLostError(Exception):
    """The job is no longer this attempt's."""


class Leases:
    def __init__(
        self, database: Database, ledger: Ledger, usage: Usage, changes: Changes, settings: Settings
    ) -> None:
        self._database = database
        self._ledger = ledger
        self._usage = usage
        self._changes = changes
        self._seconds = settings.lease_seconds
        self._max_attempts = settings.max_attempts

    def claim(self, *, for_idle_project: bool = False) -> Job | None:
        """Take the job whose turn it is. Those whose worker has gone silent are queued again first."""
        lapsed = (jobs.c.status == "running") & (jobs.c.lease_ends < self._database.clock)
        lapsed &= jobs.c.format_version <= FORMAT_VERSION
        waiting = turns.QUEUED & turns.OF_IDLE_PROJECT if for_idle_project else turns.QUEUED
        if not self._any(waiting | lapsed):  # an idle worker takes no write lock
            return None
        with self._database.write() as connection:
            self._database.lock(connection, "turns")
            for row in connection.execute(
                sa.select(jobs).where(lapsed).with_for_update(skip_locked=True)
            ).all():
                job = to_record(Job, row)
                log.warning("lease lapsed", extra={"job_id": job.id, "attempt": job.attempt})
                self._update(connection, job, self._after_failure(job, _WORKER_LOST))
            first = sa.select(jobs).where(waiting).order_by(*turns.ORDER).limit(1)
            if found := connection.execute(first.with_for_update(skip_locked=True)).first():
                job = to_record(Job, found)
                turns.send_to_back(self._database, connection, job.project)
                return self._update(connection, job, self._starting(job))
        return None

    def others_wait(self, job: Job) -> bool:
        return self._any(turns.ahead_of(job))

    def an_idle_project_waits(self) -> bool:
        return self._any(turns.QUEUED & turns.OF_IDLE_PROJECT)

    def _any(self, condition: sa.ColumnElement[bool]) -> bool:
        with self._database.read() as connection:
            return connection.scalar(sa.select(jobs.c.id).where(condition).limit(1)) is not None

    def check(self, job: Job) -> None:
        if not self._any(_unchanged(job)):
            raise LeaseLostError

    def heartbeat(self, job: Job, progress: Progress, seconds_used: float = 0) -> None:
        self._write(job, vars(progress) | self._renewed() | {"seconds_used": seconds_used})

    def reserve(self, job: Job, path: str) -> None:
        """Enter a folder of the store that this attempt is about to write."""
        with self._database.write() as connection:
            self._update(connection, job, self._renewed())
            self._ledger.enter(connection, path, job.project, job.id)

    def save_checkpoint(self, job: Job, path: str) -> None:
        self._write(job, {"checkpoint": path})

    def succeed(self, job: Job, result: Result) -> str:
        """Publish the result and end the job in one transaction."""
        with self._database.write() as connection:
            self._update(connection, job, self._renewed())
            result_id = publish(connection, job, result)
            whole = {"result_id": result_id, "progress": 1.0, "done": jobs.c.total}
            self._update(connection, job, _ended("succeeded") | whole)
            if job.kind not in WHATEVER_IS_STORED:
                self._usage.check(connection, job.project)
        self._changes.announce(job.id)
        return result_id

    def fail(self, job: Job, failure: Failure) -> Job:
        """End the job, or queue it again if the failure may pass and an attempt is left."""
        job = self._write(job, self._after_failure(job, failure))
        self._changes.announce(QUEUE if job.active else job.id)
        return job

    def hand_back(self, job: Job) -> None:
        """Queue the job again at no cost to its attempts: its worker is stopping, or the store was away."""
        self._write(job, _queued())

    def give_way(self, job: Job, progress: Progress, seconds_used: float) -> None:
        """Queue the job again, behind those that wait."""
        so_far = vars(progress) | {"seconds_used": seconds_used, "turns": job.turns + 1}
        with self._database.write() as connection:
            self._database.lock(connection, "turns")
            self._update(connection, job, so_far | _queued())
            turns.send_to_back(self._database, connection, job.project)
        self._changes.announce(QUEUE)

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
            return _queued() | {"failures": failures}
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


def _queued() -> Json:
    return {"status": "queued", "queued_at": now(), "stage": None, "seconds_left": None}


def _ended(status: str) -> Json:
    return {"status": status, "finished_at": now(), "stage": None, "seconds_left": None}


def _failed(failure: Failure) -> Json:
    problem = {name: value for name, value in vars(failure).items() if name != "passing" and value != ()}
    return _ended("failed") | {"error": problem}
