import os

import numpy as np
import pytest
import sqlalchemy as sa

from service.errors import StorageFullError, UnavailableError
from service.settings import Settings
from service.storage.arrays.blobs import FolderStore
from service.storage.arrays.folders import Folder
from service.storage.facade import Storage
from service.storage.queue import jobs
from service.storage.records import DatasetContent
from service.storage.sql import tables
from tests.support.stored import (
    LAB,
    add_dataset,
    folders,
    lapse_leases,
    model_content,
    running_job,
    write_folder,
)


def test_only_the_published_attempt_keeps_its_folder(storage):
    store_dir = storage.settings.store_dir
    stale = running_job(storage, "dataset")
    write_folder(storage, stale, "datasets/first")
    lapse_leases(storage)
    job = storage.leases.claim()
    second = write_folder(storage, job, "datasets/second")
    storage.sweep()
    assert "datasets/second" in folders(store_dir)

    storage.leases.succeed(job, DatasetContent({}, second))
    storage.sweep()
    assert folders(store_dir) == ["datasets/second"]

    (store_dir / "datasets/first").mkdir()  # the stalled attempt wakes and writes on
    storage.ledger.release(["datasets/first"], LAB, stale.id)
    assert folders(store_dir) == ["datasets/second"]


def test_a_write_that_comes_after_its_folder_was_removed_is_swept_too(storage):
    store_dir, job = storage.settings.store_dir, running_job(storage, "permutation")
    write_folder(storage, job, "workspaces/late")
    storage.jobs.cancel(LAB, job.id)
    storage.ledger.release(["workspaces/late"], LAB, job.id)
    assert folders(store_dir) == []

    for hours in (0.1, 5, 100):
        Folder(storage.blobs, "workspaces/late").write_arrays({"batch": np.arange(5)})
        age_ledger(storage, hours)
        storage.sweep()
        assert folders(store_dir) == []


def test_a_removed_folder_is_looked_at_ever_less_often_and_then_forgotten(storage, monkeypatch):
    storage.datasets.delete(LAB, add_dataset(storage))
    looks = []
    monkeypatch.setattr(FolderStore, "remove", lambda _, path: looks.append(path))
    for _ in range(60):
        age_ledger(storage, 6)
        storage.sweep()
    assert 5 <= len(looks) <= 7
    with storage.database.read() as connection:
        assert connection.execute(tables.blobs.select()).all() == []


def age_ledger(storage, hours):
    times = {name: tables.blobs.c[name] - 3600 * hours for name in ("removed_at", "keep_until")}
    with storage.database.write() as connection:
        connection.execute(tables.blobs.update().values(times))


def test_a_store_paired_with_another_database_loses_nothing(storage, tmp_path):
    add_dataset(storage)
    with Storage.open(
        Settings(data_dir=tmp_path / "new", store_url=storage.settings.store_dir.as_uri())
    ) as other:
        other.sweep()
        assert len(folders(other.blobs.root)) == 1


def test_an_upload_that_a_sweep_could_have_taken_makes_no_job(storage, monkeypatch):
    monkeypatch.setattr(jobs, "UPLOAD_SECONDS", 1)
    with storage.staging() as folder, pytest.raises(UnavailableError, match="too slow"):
        storage.jobs.submit(LAB, "dataset", {}, upload=folder)
    assert storage.jobs.page(LAB).items == folders(storage.settings.store_dir) == []


def test_nothing_is_removed_while_the_store_is_held(storage):
    dataset_id = add_dataset(storage)
    with storage.ledger.held():
        storage.datasets.delete(LAB, dataset_id)
        storage.sweep()
        assert len(folders(storage.settings.store_dir)) == 1
    storage.sweep()
    assert folders(storage.settings.store_dir) == []


def test_a_store_that_has_gone_is_noticed(storage):
    assert storage.check() == {"database": True, "store": True}
    storage.settings.store_dir.rmdir()
    assert storage.check() == {"database": True, "store": False}


def test_scratch_is_swept_only_when_nobody_holds_it(tmp_path):
    with Storage.open(Settings(data_dir=tmp_path)) as storage, storage.staging() as in_use:
        abandoned = storage.settings.scratch_dir / "abandoned"
        abandoned.mkdir()
        (abandoned / "owner").touch()
        for folder in (abandoned, in_use.parent):
            os.utime(folder, (0, 0))
        storage.sweep()
        assert (in_use.exists(), abandoned.exists()) == (True, False)


def test_a_full_database_is_reported_and_keeps_no_part_of_the_model(tmp_path):
    with Storage.open(Settings(data_dir=tmp_path)) as storage:
        limit = "PRAGMA max_page_count = 100"
        sa.event.listen(storage.database.engine, "checkout", lambda connection, *_: connection.execute(limit))
        with pytest.raises(StorageFullError):
            storage.models.add(LAB, model_content(weights=np.ones(10**6)))
        assert storage.models.page(LAB).items == []
