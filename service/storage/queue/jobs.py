"""Jobs as their owner sees them: submit, wait, cancel. The worker's side is in `leases`."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import sqlalchemy as sa

from service.errors import ConflictError, TooManyJobsError, UnavailableError
from service.storage.arrays.folders import local_checksums
from service.storage.queue import turns
from service.storage.queue.changes import QUEUE, Changes
from service.storage.records import ACTIVE, Idempotency, Job, JobKind, Json, Page, Written, new_id, now
from service.storage.results.base import Keepers
from service.storage.results.models import Models
from service.storage.results.usage import WHATEVER_IS_STORED, Usage
from service.storage.results.with_folders import Datasets
from service.storage.sql import tables
from service.storage.sql.collection import Collection
from service.storage.sql.database import BUSY_SECONDS
from service.storage.sql.idempotency import recall, remember
from service.storage.sql.ledger import seal, upload_path

# A long-poll looks often at first, so that a quick job in another process is answered quickly.
FIRST_POLL_SECONDS = 0.05
LAST_POLL_SECONDS = 0.5
# An upload that has no job after this time, and what its size needs at the slowest, counts as left over.
UPLOAD_SECONDS = 3 * BUSY_SECONDS
SLOWEST_BYTES_PER_SECOND = 10**6


class Jobs(Collection[Job]):
    table = tables.jobs
    noun = "job"
    record = Job

    def __init__(self, keepers: Keepers, usage: Usage, changes: Changes, max_queued: int) -> None:
        super().__init__(keepers.database)
        self._ledger = keepers.ledger
        self._usage = usage
        self._changes = changes
        self._max_queued = max_queued
        self._datasets, self._models = Datasets(keepers), Models(keepers, usage)

    def find(self, connection: sa.Connection, project: str, item_id: str, *, lock: bool = False) -> Job:
        (job,) = _placed(connection, [super().find(connection, project, item_id, lock=lock)])
        return job

    def page(
        self, project: str, cursor: str | None = None, limit: int = 50, **equal: str | None
    ) -> Page[Job]:
        page = super().page(project, cursor, limit, **equal)
        with self._database.read() as connection:
            return replace(page, items=_placed(connection, page.items))

    def submit(
        self,
        project: str,
        kind: JobKind,
        request: Json,
        *,
        dataset_id: str | None = None,
        upload: Path | None = None,
        idempotency: Idempotency | None = None,
    ) -> Job:
        """Queue a job, which takes over the files in `upload`. Once this returns, the job is on disk.

        Its dataset, and the model that the request names as `model_id`, are kept until it ends.
        """
        job_id = new_id("job")
        keeping = self._keeping(upload, project, job_id) if upload else nullcontext()
        with keeping as uploaded, self._database.write() as connection:
            self._database.lock(connection, project)
            if first := recall(connection, project, idempotency, self.table):
                return self.find(connection, project, first)
            self._check_room(connection, project)
            row = {"id": job_id, "project": project, "kind": kind, "dataset_id": dataset_id}
            if uploaded:
                if not self._ledger.is_kept(connection, uploaded.path, BUSY_SECONDS):
                    raise UnavailableError(
                        "The store was too slow to take the upload.", remedy="Send it again."
                    )
                seal(connection, uploaded)
            if dataset_id is not None:
                self._datasets.find(connection, project, dataset_id, lock=True)
            if reference := request.get("model_id"):
                row["model_id"] = self._models.find(connection, project, reference, lock=True).id
            times = dict.fromkeys(["created_at", "queued_at"], now())
            connection.execute(self.table.insert().values(**row, **times, request=request))
            if kind not in WHATEVER_IS_STORED:
                self._usage.check(connection, project)
            remember(self._database, connection, project, idempotency, job_id)
            job = self.find(connection, project, job_id)
        self._changes.announce(QUEUE)
        return job

    @contextmanager
    def _keeping(self, upload: Path, project: str, job_id: str) -> Iterator[Written]:
        """Put an upload in the store, where it stays only if its job is queued meanwhile."""
        uploaded = Written(upload_path(job_id), local_checksums(upload))
        size = sum(size for size, _ in uploaded.checksums.values())
        seconds = UPLOAD_SECONDS + size / SLOWEST_BYTES_PER_SECOND
        with self._database.write() as connection:
            self._ledger.enter(connection, uploaded.path, project, job_id, keep_seconds=seconds)
        try:
            self._ledger.store.adopt(upload, uploaded.path)
            yield uploaded
        finally:
            self._ledger.release([uploaded.path], project, job_id)

    def replay(self, project: str, idempotency: Idempotency | None) -> Job | None:
        with self._database.snapshot() as connection:
            first = recall(connection, project, idempotency, self.table)
            return self.find(connection, project, first) if first else None

    def check_room(self, project: str) -> None:
        with self._database.read() as connection:
            self._check_room(connection, project)
            self._usage.check(connection, project)

    def _check_room(self, connection: sa.Connection, project: str) -> None:
        jobs = self.table.c
        query = sa.select(sa.func.count()).where(jobs.project == project, jobs.status == "queued")
        if connection.execute(query).scalar_one() >= self._max_queued:
            raise TooManyJobsError(
                f"This project's queue is full: the limit is {self._max_queued}.",
                remedy="Wait for a job to start, cancel one, or raise DNETREG_MAX_QUEUED_JOBS.",
            )

    async def wait(self, project: str, job_id: str, seconds: float) -> Job:
        """The job once it has ended, the time is up, or the server is stopping."""
        loop = asyncio.get_running_loop()
        deadline, pause = loop.time() + seconds, FIRST_POLL_SECONDS
        changed = asyncio.Event()
        with self._changes.listening(job_id, lambda: loop.call_soon_threadsafe(changed.set)):
            while True:
                changed.clear()
                job = await asyncio.to_thread(self.get, project, job_id)
                if not job.active or self._changes.closed or loop.time() >= deadline:
                    return job
                with suppress(TimeoutError):
                    await asyncio.wait_for(changed.wait(), min(pause, deadline - loop.time()))
                pause = min(1.2 * pause, LAST_POLL_SECONDS)

    def cancel(self, project: str, job_id: str) -> Job:
        """End a job now. Its worker finds out with the next heartbeat, and can publish nothing meanwhile."""
        unfinished = self._matching(project, job_id) & self.table.c.status.in_(ACTIVE)
        ended = {"status": "cancelled", "finished_at": now(), "stage": None, "seconds_left": None}
        with self._database.write() as connection:
            connection.execute(self.table.update().where(unfinished).values(ended))
            job = self.find(connection, project, job_id)
        self._changes.announce(job.id)
        if job.attempt == 0:  # else its worker cleans up, once the computing has stopped
            self._ledger.sweep(job.id)
        return job

    def counts(self) -> dict[tuple[str, str], int]:
        """The number of jobs of each kind and status, over all projects."""
        groups = (self.table.c.kind, self.table.c.status)
        with self._database.read() as connection:
            rows = connection.execute(sa.select(*groups, sa.func.count()).group_by(*groups))
            return {(kind, status): count for kind, status, count in rows}

    def longest_wait(self) -> float:
        """Seconds since the job that has waited longest was queued, over all projects."""
        with self._database.read() as connection:
            since = connection.scalar(sa.select(sa.func.min(self.table.c.queued_at)).where(turns.QUEUED))
        return max(0.0, (now() - since).total_seconds()) if since else 0.0

    def _deleting(self, connection: sa.Connection, item: Job) -> None:
        if item.active:
            raise ConflictError(f"Job {item.id} is {item.status}.", remedy="Cancel it first.")


def _placed(connection: sa.Connection, jobs: list[Job]) -> list[Job]:
    places = turns.positions(connection) if any(job.status == "queued" for job in jobs) else {}
    return [
        replace(job, queue_position=places.get(job.id)) if job.status == "queued" else job for job in jobs
    ]
