"""Files of the store that have gone or changed: in this release's folders, and in those of release 0.1.0."""

import json
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from typer.testing import CliRunner

from dnetreg._cli import build_app
from service.errors import DamagedStoreError, UnavailableError
from service.files import files_under
from service.settings import Settings
from service.storage.arrays.folders import Folder
from service.storage.backup import backup, restore
from service.storage.facade import Storage
from service.storage.sql import tables
from service.storage.verify import verify
from tests.support.release_store import RELEASES
from tests.support.stored import LAB, add_permutation, model_content


@pytest.fixture
def database_url():
    return None


@pytest.fixture
def first_release(tmp_path):
    settings = Settings(data_dir=tmp_path / "first")
    restore(settings, RELEASES / "0.1.0" / "backup.zip")
    with Storage.open(settings) as storage:
        yield storage


@contextmanager
def spoilt(file, harm):
    whole = file.read_bytes()
    if harm == "missing":
        file.unlink()
    else:
        middle = len(whole) // 2
        file.write_bytes(whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :])
    try:
        yield
    finally:
        file.write_bytes(whole)


@pytest.mark.parametrize("harm", ["missing", "altered"])
def test_each_file_s_loss_is_noticed_by_a_read_a_check_and_a_backup(storage, tmp_path, harm):
    result = storage.permutations.get(LAB, add_permutation(storage))
    files = files_under(storage.settings.store_dir / result.path)
    assert len(files) == 3
    for file in files:
        with spoilt(file, harm):
            with pytest.raises(DamagedStoreError, match=f"damaged.*{file.name} is {harm}"):
                storage.permutations.arrays(result)
            assert [item.id for item in verify(storage).damaged] == [result.id]
            with pytest.raises(DamagedStoreError):
                backup(storage.settings, tmp_path / "backup.zip")
            assert not list(tmp_path.glob("backup*"))
    assert not verify(storage).damaged


def test_a_chunk_of_zeros_that_zarr_never_wrote_is_no_damage(storage):
    folder = Folder(storage.blobs, "permutations/zeros")
    assert not any("/c/" in name for name in folder.write_arrays({"zeros": np.zeros(3)}).checksums)
    assert folder.read_arrays()["zeros"].tolist() == [0, 0, 0]


def test_a_folder_that_has_gone_is_damage_unless_the_whole_store_is_away(storage):
    result = storage.permutations.get(LAB, add_permutation(storage))
    storage.blobs.remove(result.path)
    with pytest.raises(DamagedStoreError):
        storage.permutations.arrays(result)
    storage.settings.store_dir.rename(storage.settings.data_dir / "elsewhere")
    with pytest.raises(UnavailableError):
        storage.permutations.arrays(result)


def test_a_waiting_upload_and_a_model_are_checked_too(storage, tmp_path):
    with storage.staging() as folder:
        (folder / "data").write_bytes(b"series")
        job = storage.jobs.submit(LAB, "dataset", {}, upload=folder)
    model = storage.models.add(LAB, model_content())
    (storage.settings.store_dir / "uploads" / job.id / "data").write_bytes(b"serial")
    with storage.database.write() as connection:
        connection.execute(tables.model_arrays.update().values(data=bytes(24)))

    with pytest.raises(DamagedStoreError):
        storage.ledger.upload(job.id).fetch(tmp_path)
    assert {item.id for item in verify(storage).damaged} == {job.id, model.id}


@pytest.mark.parametrize("kind", ["dataset", "permutation"])
def test_any_file_lost_from_a_folder_of_the_first_release_is_noticed(first_release, kind):
    results = first_release.results[kind]
    (item,) = results.page("default").items
    files = files_under(first_release.settings.store_dir / item.path)
    assert len(files) == 15
    for file in files:
        with spoilt(file, "missing"), pytest.raises(DamagedStoreError):
            results.folder(item)

    results.check(item)  # which gives it checksums, so that any later change shows
    for file in files:
        with spoilt(file, "altered"), pytest.raises(DamagedStoreError):
            results.check(item)


@pytest.mark.parametrize("name", ["networks", "covariates", "times"])
def test_other_values_in_a_dataset_of_the_first_release_fail_its_hash(first_release, name):
    import zarr

    (dataset,) = first_release.datasets.page("default").items
    array = zarr.open_array(first_release.settings.store_dir / dataset.path / name, mode="r+")
    first = (0,) * array.ndim
    array[first] = array[first] + 1
    with pytest.raises(DamagedStoreError, match="content hash"):
        first_release.datasets.folder(dataset)


def test_a_dataset_that_is_kept_open_still_notices_damage_to_its_networks(first_release):
    (dataset,) = first_release.datasets.page("default").items
    cohort = first_release.datasets.folder(dataset).cohort()
    cohort.networks()[:]
    assert first_release.datasets.folder(dataset).cohort() is cohort
    chunk = files_under(first_release.settings.store_dir / dataset.path / "networks" / "c")[0]
    with spoilt(chunk, "altered"), pytest.raises(DamagedStoreError):
        cohort.networks()[:]


def test_the_command_says_what_is_damaged(first_release, tmp_path):
    def run(data_dir, *flags):
        return CliRunner().invoke(build_app(), ["verify", "--data-dir", str(data_dir), *flags])

    settings = first_release.settings
    assert (run(settings.data_dir).exit_code, run(tmp_path / "mistyped").exit_code) == (0, 4)
    assert not (tmp_path / "mistyped").exists()
    (dataset,) = first_release.datasets.page("default").items
    shutil.rmtree(settings.store_dir / dataset.path / "networks" / "c")

    answer = run(settings.data_dir, "--json")
    (damaged,) = json.loads(answer.stdout)["damaged"]
    assert (answer.exit_code, damaged["id"]) == (1, dataset.id)
    assert "networks/c/0/0/0/0 is missing" in run(settings.data_dir).stdout
