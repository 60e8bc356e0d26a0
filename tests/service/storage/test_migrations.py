import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from service.errors import ConflictError, InvalidInputError, UnavailableError
from service.settings import Settings
from service.storage.facade import Storage
from service.storage.sql import tables
from service.storage.sql.migrate import MIGRATIONS, migrate
from tests.support.stored import LAB, model_content
from tests.support.waiting import free_port

LATER = """
import sqlalchemy as sa
from alembic import op

revision, down_revision = "later", {head!r}

def upgrade():
    with op.batch_alter_table("models") as models:
        models.add_column(sa.Column("note", sa.Text))
        models.alter_column("dataset_id", type_=sa.String(200))
    {then}
"""


def later_release(tmp_path, then="pass"):
    folder = shutil.copytree(MIGRATIONS, tmp_path / "migrations")
    head = ScriptDirectory(str(folder)).get_current_head()
    (folder / "versions" / "later.py").write_text(LATER.format(head=head, then=then))
    return folder


def differences(storage):
    with storage.database.read() as connection:
        return compare_metadata(MigrationContext.configure(connection), tables.metadata)


def test_processes_that_start_together_end_with_the_schema_of_the_code(tmp_path, database_url):
    settings = Settings(data_dir=tmp_path, database_url=database_url)
    with ThreadPoolExecutor(3) as pool:
        for opened in pool.map(Storage.open, [settings] * 3):
            with opened:
                assert differences(opened) == []


def test_altering_a_table_keeps_the_rows_that_depend_on_it(storage, tmp_path):
    model = storage.models.add(LAB, model_content())
    migrate(storage.database, later_release(tmp_path))
    assert differences(storage)
    assert storage.models.load(LAB, model.id).arrays["weights"].tolist() == [0, 1, 2]

    storage.models.delete(LAB, model.id)  # and foreign keys act again afterwards
    with storage.database.read() as connection:
        assert connection.execute(tables.model_arrays.select()).all() == []


def test_a_migration_that_fails_changes_nothing(storage, tmp_path):
    with pytest.raises(ZeroDivisionError):
        migrate(storage.database, later_release(tmp_path, then="1 / 0"))
    assert differences(storage) == []


def test_a_newer_database_is_refused_untouched(storage, tmp_path):
    migrate(storage.database, later_release(tmp_path))

    def state():
        with storage.database.read() as connection:
            revision = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
        return revision, {path: path.is_file() and path.read_bytes() for path in tmp_path.glob("data/*")}

    before = state()
    with pytest.raises(ConflictError, match="newer"):
        Storage.open(storage.settings)
    assert state() == before


def test_an_unusable_database_is_named_without_its_password(tmp_path):
    with pytest.raises(UnavailableError, match=r"127\.0\.0\.1.*refused") as refusal:
        Storage.open(
            Settings(data_dir=tmp_path, database_url=f"postgres://me:hush@127.0.0.1:{free_port()}/db")
        )
    assert "hush" not in str(refusal.value)
    with pytest.raises(InvalidInputError, match="postgresql://"):
        Storage.open(Settings(data_dir=tmp_path, database_url="a folder"))

    (tmp_path / "dnetreg.db").write_text("participant_id,age\n" * 100)
    with pytest.raises(UnavailableError, match="not a database"):
        Storage.open(Settings(data_dir=tmp_path))
    with pytest.raises(UnavailableError, match="cannot be used as a folder"):
        Storage.open(Settings(data_dir=tmp_path / "dnetreg.db"))


def test_a_database_without_an_encoding_is_refused_in_words(tmp_path, postgres):
    url = postgres.new_database("ENCODING 'SQL_ASCII' LOCALE 'C' TEMPLATE template0")
    with pytest.raises(InvalidInputError, match=r"SQL_ASCII.*UTF8"):
        Storage.open(Settings(data_dir=tmp_path, database_url=url))


def test_a_job_and_an_upload_of_the_first_schema_go_on(tmp_path, database_url):
    first = shutil.copytree(MIGRATIONS, tmp_path / "first", ignore=shutil.ignore_patterns("000[2-9]*"))
    settings = Settings(data_dir=tmp_path, database_url=database_url)
    with Storage(settings) as storage:
        migrate(storage.database, first)
        with storage.database.write() as connection:
            connection.exec_driver_sql(
                "INSERT INTO jobs (id, project, created_at, format_version, kind, status, request, progress, "
                "attempt, failures) "
                "VALUES ('job_1', 'lab', '2020-01-01 00:00:00', 1, 'dataset', 'queued', '{}', 0, 0, 0)"
            )
            connection.exec_driver_sql("INSERT INTO blobs VALUES ('uploads/job_1', 'job_1', 0, NULL)")
    with Storage.open(settings) as storage:
        assert storage.jobs.longest_wait() > 0
        job = storage.leases.claim()
        assert (job.id, job.turns, job.seconds_used) == ("job_1", 0, 0)
        with storage.database.read() as connection:
            assert connection.scalar(sa.select(tables.blobs.c.project)) == "lab"
