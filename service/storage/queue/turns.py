"""The order of the queue: projects take turns, and each one's jobs go oldest first.

A long job that has given way goes behind those of its project that have not yet had a turn.
"""

from collections import Counter

import sqlalchemy as sa

from service.storage.records import Job
from service.storage.sql.database import Database
from service.storage.sql.tables import FORMAT_VERSION, jobs, projects

QUEUED = (jobs.c.status == "queued") & (jobs.c.format_version <= FORMAT_VERSION)

_LAST_TURN = sa.select(projects.c.last_turn).where(projects.c.name == jobs.c.project).scalar_subquery()
ORDER = (sa.func.coalesce(_LAST_TURN, 0), jobs.c.turns > 0, jobs.c.created_at)

_running = jobs.alias("running")
OF_IDLE_PROJECT = ~sa.exists().where(_running.c.project == jobs.c.project, _running.c.status == "running")


def ahead_of(job: Job) -> sa.ColumnElement[bool]:
    """The jobs that would start before this running one, if it gave way."""
    return QUEUED & ((jobs.c.project != job.project) | (jobs.c.turns == 0))


def send_to_back(database: Database, connection: sa.Connection, project: str) -> None:
    latest = connection.scalar(sa.select(sa.func.max(projects.c.last_turn))) or 0
    row = {"name": project, "last_turn": latest + 1}
    connection.execute(database.upsert(projects, row, changing=["last_turn"]))


def positions(connection: sa.Connection) -> dict[str, int]:
    """Each queued job's place, from 1, if no other arrives."""
    queue = connection.execute(sa.select(jobs.c.id, jobs.c.project).where(QUEUED).order_by(*ORDER))
    seen: Counter[str] = Counter()
    rounds = {}
    for job_id, project in queue:
        seen[project] += 1
        rounds[job_id] = seen[project]
    return {job_id: place for place, job_id in enumerate(sorted(rounds, key=rounds.__getitem__), 1)}
