"""A store on moto's S3 server that refuses, or is away."""

import pytest

from service.errors import DamagedStoreError, StoreRefusedError, UnavailableError
from service.settings import Settings
from service.storage.facade import Storage
from service.storage.verify import verify
from tests.support.s3 import s3_server
from tests.support.stored import LAB, add_dataset


@pytest.fixture(scope="module")
def s3():
    with s3_server() as running:
        yield running


@pytest.fixture
def storage(tmp_path, s3, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    with Storage.open(Settings(data_dir=tmp_path, **s3.settings)) as opened:
        yield opened


def test_a_delete_that_is_refused_inside_a_200_is_reported_and_tried_again(storage, s3):
    dataset = storage.datasets.get(LAB, add_dataset(storage))
    with s3.failing("no-deletes"):
        with pytest.raises(StoreRefusedError, match="has not removed its files"):
            storage.datasets.delete(LAB, dataset.id)
        storage.sweep()
        assert verify(storage).awaiting_removal == [dataset.path]
        assert dataset.path in s3.folders()
    storage.sweep()
    assert storage.ledger.awaiting_removal() == []
    assert dataset.path not in s3.folders()


def test_an_outage_a_refusal_and_a_loss_are_told_apart(storage, s3):
    def read():
        with storage.reading(storage.datasets, LAB, dataset.id):
            return storage.datasets.arrays(dataset)

    dataset = storage.datasets.get(LAB, add_dataset(storage))
    with s3.failing("busy"), pytest.raises(UnavailableError):
        read()
    with s3.failing("no-writes"), storage.staging() as folder:
        (folder / "data").write_bytes(b"series")
        with pytest.raises(StoreRefusedError, match="AccessDenied"):
            storage.jobs.submit(LAB, "dataset", {}, upload=folder)
    assert read()["values"].sum() == 10

    storage.blobs.remove(f"{dataset.path}/values/c")
    with pytest.raises(DamagedStoreError, match="missing"):
        read()
    assert [item.id for item in verify(storage).damaged] == [dataset.id]
