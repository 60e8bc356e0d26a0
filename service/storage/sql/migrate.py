"""Brings the database up to this release's schema, and refuses one from a later release."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from service.errors import ConflictError
from service.storage.sql.database import Database

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the migrations inside the package; a checkout has them beside it.
MIGRATIONS = _PACKAGE / "migrations" if (_PACKAGE / "migrations").is_dir() else _PACKAGE.parent / "migrations"


def migrate(database: Database, folder: Path = MIGRATIONS) -> str | None:
    """Returns the schema that the database had before, or None if it was empty."""
    config = Config()
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    scripts = ScriptDirectory.from_config(config)
    with database.read() as connection:
        revision = MigrationContext.configure(connection).get_current_revision()
    if revision == scripts.get_current_head():
        return revision
    if revision and revision not in {script.revision for script in scripts.walk_revisions()}:
        raise ConflictError(
            f"The database has schema {revision}, which is newer than this dnetreg knows. It is unchanged.",
            remedy="Upgrade dnetreg, or restore a backup that was made with this release.",
        )
    with _schema_transaction(database) as connection:
        config.attributes["connection"] = connection
        command.upgrade(config, "head")
    return revision


@contextmanager
def _schema_transaction(database: Database) -> Iterator[sa.Connection]:
    """All migrations or none, and one process at a time."""
    if not database.is_sqlite:
        with database.write() as connection:
            database.lock(connection, "schema migration")
            yield connection
        return
    with database.read() as connection:
        # To alter a table Alembic copies and drops it; with foreign keys on, the drop deletes dependent rows.
        connection.detach()
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
        connection.exec_driver_sql("BEGIN IMMEDIATE")
        yield connection
        if connection.exec_driver_sql("PRAGMA foreign_key_check").first():
            raise ConflictError("A migration would break references between rows, so none was applied.")
        connection.commit()
