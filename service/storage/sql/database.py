"""Transactions that behave alike on SQLite and PostgreSQL."""

import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from service.errors import InvalidInputError, UnavailableError
from service.files import storage_full
from service.settings import Settings
from service.storage.arrays.faults import damaged

BUSY_SECONDS = 30
JOURNAL_BYTES = 4 * 2**20
_POOL = {"pool_size": 8, "max_overflow": 16, "hide_parameters": True}


class Database:
    def __init__(self, settings: Settings) -> None:
        self.url = _database_url(settings)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"

    @property
    def address(self) -> str:
        """Without its password, which may also stand in the query."""
        return str(self.url.database) if self.is_sqlite else self.url.set(query={}).render_as_string()

    def exists(self) -> bool:
        """False for a SQLite file that opening would make."""
        return not self.is_sqlite or os.path.exists(self.address)

    @cached_property
    def engine(self) -> sa.Engine:
        return _sqlite_engine(self.url) if self.is_sqlite else _postgresql_engine(self.url)

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with _plain_errors(), self.engine.connect() as connection:
            yield connection

    def write(self) -> AbstractContextManager[sa.Connection]:
        # A deferred SQLite transaction that reads and then writes fails instead of waiting its turn.
        return self._transaction("BEGIN IMMEDIATE" if self.is_sqlite else None)

    def snapshot(self) -> AbstractContextManager[sa.Connection]:
        """For several reads that must see one state."""
        repeatable = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
        return self._transaction("BEGIN" if self.is_sqlite else repeatable)

    @contextmanager
    def _transaction(self, opening: str | None) -> Iterator[sa.Connection]:
        with self.read() as connection:
            if opening:
                connection.exec_driver_sql(opening)
            yield connection
            connection.commit()

    def lock(self, connection: sa.Connection, name: str) -> None:
        """Make writers that give the same name take turns. SQLite's writers always do."""
        if not self.is_sqlite:
            number = sa.literal(zlib.crc32(name.encode()), sa.BigInteger)
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(number)))

    def upsert(self, table: sa.Table, row: dict[str, Any], *, changing: list[str]) -> sa.Insert:
        insert = sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)
        return insert.values(row).on_conflict_do_update(
            index_elements=list(table.primary_key), set_={name: row[name] for name in changing}
        )

    @property
    def clock(self) -> sa.ColumnElement[float]:
        """Unix time by the database, so that leases hold between machines whose clocks differ."""
        if self.is_sqlite:
            return sa.literal_column("((julianday('now') - 2440587.5) * 86400)", sa.Double)
        return sa.literal_column("date_part('epoch', clock_timestamp())", sa.Double)

    def close(self) -> None:
        if "engine" in vars(self):
            self.engine.dispose()


def _database_url(settings: Settings) -> sa.URL:
    if settings.database_url is None:
        return sa.URL.create("sqlite", database=str(settings.database_file))
    try:
        url = sa.make_url(settings.database_url.get_secret_value())
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unreadable")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(drivername="sqlite")
    raise InvalidInputError(
        "DNETREG_DATABASE_URL names neither a PostgreSQL database nor a SQLite file.",
        remedy="Write it as postgresql://user:password@host/database or sqlite:////folder/file.db.",
    )


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    # The rollback journal stays: WAL fails on network file systems, and can corrupt before SQLite 3.51.3.
    engine = sa.create_engine(url, connect_args={"timeout": BUSY_SECONDS, "isolation_level": None}, **_POOL)

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA foreign_keys = ON")
        # Freed pages are cut from a file that can shrink. Zeroing them too would need room in the journal.
        shrinks = connection.execute("PRAGMA auto_vacuum").fetchone() != (0,)
        connection.execute(f"PRAGMA secure_delete = {'FAST' if shrinks else 'ON'}")
        if connection.execute("PRAGMA journal_mode").fetchone() == ("delete",):
            # A journal that keeps its blocks lets users delete things once the disk is full.
            connection.execute("PRAGMA journal_mode = PERSIST")
            connection.execute(f"PRAGMA journal_size_limit = {JOURNAL_BYTES}")

    return engine


def _postgresql_engine(url: sa.URL) -> sa.Engine:
    patience = {"connect_timeout": "5", "tcp_user_timeout": str(1000 * BUSY_SECONDS)}
    try:
        engine = sa.create_engine(url.set(query={**patience, **url.query}), pool_pre_ping=True, **_POOL)
    except ImportError as error:
        raise UnavailableError(
            "The PostgreSQL driver is not installed.", remedy="Install dnetreg with its `postgres` extra."
        ) from error

    @sa.event.listens_for(engine, "connect", insert=True)  # before SQLAlchemy reads any text
    def configure(connection: Any, _: object) -> None:
        if (encoding := connection.info.parameter_status("server_encoding")) == "SQL_ASCII":
            connection.close()
            raise InvalidInputError(
                f"The database {url.database} has the encoding {encoding}, which does not define its text.",
                remedy="Make one with: CREATE DATABASE dnetreg ENCODING 'UTF8' TEMPLATE template0.",
            )
        # A worker that freezes inside a transaction must not keep its job locked.
        connection.execute(f"SET idle_in_transaction_session_timeout = '{BUSY_SECONDS}s'")
        connection.commit()

    return engine


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
        if _is_full(getattr(error, "orig", None)):
            raise storage_full() from error
        if getattr(getattr(error, "orig", None), "sqlite_errorname", "").startswith("SQLITE_CORRUPT"):
            raise damaged("the SQLite file is malformed") from error
        passing = (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError)
        if isinstance(error, passing) or error.connection_invalidated:
            raise UnavailableError("The database is not answering.", remedy="Try again shortly.") from error
        raise


def _is_full(error: BaseException | None) -> bool:
    # SQLite reports a quota or a file size limit as a failed write.
    full_on_sqlite = getattr(error, "sqlite_errorname", None) in ("SQLITE_FULL", "SQLITE_IOERR_WRITE")
    return full_on_sqlite or getattr(error, "sqlstate", None) == "53100"
