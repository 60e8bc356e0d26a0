"""Remembers what a request with an `Idempotency-Key` made, so that a repeat makes nothing new."""

import hashlib
from datetime import timedelta

import sqlalchemy as sa

from service.errors import InvalidInputError
from service.storage.records import Idempotency, now
from service.storage.sql.database import Database
from service.storage.sql.tables import idempotency as table

REMEMBERED_FOR = timedelta(hours=24)


def recall(
    connection: sa.Connection, project: str, request: Idempotency | None, items: sa.Table
) -> str | None:
    """The id of what this key made in `items`, unless that has been deleted."""
    if request is None:
        return None
    query = sa.select(table).where(table.c.project == project, table.c.digest == _digest(request))
    row = connection.execute(query).first()
    if row is None:
        return None
    if row.fingerprint != request.fingerprint:
        raise InvalidInputError(
            "This Idempotency-Key was used with a different request.",
            field="Idempotency-Key",
            remedy="Send a new key for each new request.",
        )
    item_id: str | None = connection.scalar(sa.select(items.c.id).where(items.c.id == row.item_id))
    return item_id


def remember(
    database: Database, connection: sa.Connection, project: str, request: Idempotency | None, item_id: str
) -> None:
    if request is not None:
        row = {"project": project, "digest": _digest(request), "fingerprint": request.fingerprint}
        made = {"item_id": item_id, "created_at": now()}
        connection.execute(database.upsert(table, row | made, changing=list(made)))


def forget_old(connection: sa.Connection) -> None:
    connection.execute(table.delete().where(table.c.created_at < now() - REMEMBERED_FOR))


def _digest(request: Idempotency) -> str:
    return hashlib.sha256(request.key.encode(errors="backslashreplace")).hexdigest()
