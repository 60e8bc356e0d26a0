"""Getting, listing and deleting rows, always within one project."""

import base64
import re
from dataclasses import fields
from datetime import UTC, datetime
from typing import Any, ClassVar, Generic

import sqlalchemy as sa

from service.errors import ConflictError, InvalidInputError, NotFoundError
from service.logs import logging_failure
from service.storage.records import Item, Page
from service.storage.sql import space
from service.storage.sql.database import Database
from service.storage.sql.tables import FORMAT_VERSION

NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}"
NAME_RULE = "Use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit."

Text = str | sa.BindParameter[str]


def is_name(text: str) -> bool:
    """Ids, aliases and projects all pass. What does not is kept from the database, which may refuse it."""
    return re.fullmatch(NAME_PATTERN, text) is not None


def to_record(record: type[Item], row: sa.Row[Any]) -> Item:
    values = row._mapping
    if values.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise ConflictError(f"{values['id']} was stored by a newer dnetreg.", remedy="Upgrade this server.")
    names = [field.name for field in fields(record)]  # type: ignore[arg-type]
    return record(**{name: values[name] for name in names if name in values})


class Collection(Generic[Item]):
    table: ClassVar[sa.Table]
    noun: ClassVar[str]
    id_column: ClassVar[str] = "id"
    record: type[Item]

    def __init__(self, database: Database) -> None:
        self._database = database
        # Building a query takes longer than running it, and every request looks something up.
        one = sa.select(self.table).where(self._named(sa.bindparam("project"), sa.bindparam("id")))
        self._queries = {False: one, True: one.with_for_update()}

    def get(self, project: str, item_id: str) -> Item:
        with self._database.read() as connection:
            return self.find(connection, project, item_id)

    def find(self, connection: sa.Connection, project: str, item_id: str, *, lock: bool = False) -> Item:
        """`lock` keeps others from changing or deleting the row until the transaction ends."""
        query, wanted = self._queries[lock], {"project": project, "id": item_id}
        row = connection.execute(query, wanted).first() if is_name(item_id) else None
        if row is None:
            raise self._not_found(item_id)
        return to_record(self.record, row)

    def page(
        self, project: str, cursor: str | None = None, limit: int = 50, **equal: str | None
    ) -> Page[Item]:
        """Newest first. Rows that come or go between two pages do not shift the others."""
        columns = self.table.c
        order = (columns.created_at, columns[self.id_column])
        query = sa.select(self.table).where(
            columns.project == project,
            *(_equals(columns[name], value) for name, value in equal.items() if value is not None),
        )
        if cursor:
            query = query.where(sa.tuple_(*order) < _read_cursor(cursor))
        with self._database.read() as connection:
            rows = connection.execute(query.order_by(*map(sa.desc, order)).limit(limit + 1)).all()
        items = [to_record(self.record, row) for row in rows[:limit]]
        if len(rows) <= limit:
            return Page(items, None)
        last = rows[limit - 1]._mapping
        return Page(items, _write_cursor(last["created_at"], last[self.id_column]))

    def delete(self, project: str, item_id: str) -> None:
        with self._database.write() as connection:
            item = self.find(connection, project, item_id, lock=True)
            self._deleting(connection, item)
            connection.execute(self.table.delete().where(self._matching(project, item_id)))
        self._deleted(item)

    def _deleting(self, connection: sa.Connection, item: Item) -> None:
        """Raise ConflictError if something depends on the item, or else delete the rows that go with it."""

    def _deleted(self, item: Item) -> None:
        """Give back the space that the item took."""
        with logging_failure("the database could not shrink"):
            space.reclaim(self._database)

    def _matching(self, project: str, item_id: str) -> sa.ColumnElement[bool]:
        return self._named(project, item_id) if is_name(item_id) else sa.false()

    def _named(self, project: Text, item_id: Text) -> sa.ColumnElement[bool]:
        return (self.table.c.project == project) & (self.table.c[self.id_column] == item_id)

    def _not_found(self, item_id: str) -> NotFoundError:
        return NotFoundError(
            f"There is no {self.noun} {item_id[:80]!r} in this key's project.",
            remedy=f"GET /v1/{self.table.name} lists those that there are.",
        )


def _equals(column: sa.ColumnElement[str], value: str) -> sa.ColumnElement[bool]:
    return column == value if is_name(value) else sa.false()


def _write_cursor(created_at: datetime, item_id: str) -> str:
    return base64.urlsafe_b64encode(f"{created_at.isoformat()} {item_id}".encode()).decode().rstrip("=")


def _read_cursor(cursor: str) -> tuple[datetime, str]:
    try:
        created_at, item_id = base64.urlsafe_b64decode(cursor + "==").decode().split(" ")
        if is_name(item_id):
            return datetime.fromisoformat(created_at).astimezone(UTC), item_id
    except (ValueError, OverflowError):
        pass
    raise InvalidInputError(
        "The cursor is not one that this service gave out.",
        field="cursor",
        remedy="Send the `next_cursor` of the page before, or none for the first page.",
    )
