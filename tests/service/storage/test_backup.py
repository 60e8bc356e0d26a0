import stat
import zipfile

import pytest

from service.errors import ConflictError, InvalidInputError, NotFoundError
from service.settings import Settings
from service.storage import backup as backup_module
from service.storage.backup import MANIFEST, backup, restore
from service.storage.facade import Storage
from tests.support.stored import LAB, add_dataset, add_permutation, folders


@pytest.fixture
def database_url():
    return None


@pytest.fixture
def fresh(tmp_path):
    return Settings(data_dir=tmp_path / "restored")


def test_a_backup_is_of_one_moment_whatever_happens_while_it_is_written(
    storage, tmp_path, fresh, monkeypatch
):
    secret = storage.keys.ensure_admin(storage.settings)
    result = storage.permutations.get(LAB, add_permutation(storage))
    with storage.staging() as folder:
        (folder / "data").write_bytes(b"series")
        storage.jobs.submit(LAB, "dataset", {}, upload=folder)
    running = storage.leases.claim()
    write_archive = backup_module._write_archive

    def write_amid_changes(*arguments):
        storage.datasets.delete(LAB, result.dataset_id)
        storage.permutations.delete(LAB, result.id)
        storage.jobs.cancel(LAB, running.id)
        add_dataset(storage)
        storage.sweep()
        write_archive(*arguments)

    monkeypatch.setattr(backup_module, "_write_archive", write_amid_changes)
    file = tmp_path / "backup.zip"
    backup(storage.settings, file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert "api-key" not in zipfile.Path(file).root.namelist()
    restore(fresh, file)

    with Storage.open(fresh) as restored:
        restored.sweep()
        (dataset,) = restored.datasets.page(LAB).items
        assert dataset.id == result.dataset_id
        assert restored.datasets.arrays(dataset)["values"].sum() == 10
        assert restored.permutations.arrays(restored.permutations.get(LAB, result.id))["values"].sum() == 10
        assert restored.leases.claim().id == running.id
        assert (fresh.store_dir / "uploads" / running.id / "data").read_bytes() == b"series"
        assert restored.keys.authenticate(secret)
        restored.datasets.delete(LAB, dataset.id)
        assert dataset.path not in folders(fresh.store_dir)


def test_nothing_is_overwritten(storage, tmp_path, fresh):
    file = tmp_path / "backup.zip"
    backup(storage.settings, file)
    with pytest.raises(ConflictError, match="exists"):
        backup(storage.settings, file)
    with pytest.raises(ConflictError, match="already holds data"):
        restore(storage.settings, file)
    with pytest.raises(NotFoundError, match="no database"):
        backup(fresh, tmp_path / "empty.zip")
    with pytest.raises(InvalidInputError, match="pg_dump"):
        backup(Settings(data_dir=tmp_path, store_url=str(tmp_path)), tmp_path / "shared.zip")


def test_a_damaged_foreign_or_newer_file_restores_nothing(storage, tmp_path, fresh):
    add_dataset(storage)
    file = tmp_path / "backup.zip"
    backup(storage.settings, file)
    whole = file.read_bytes()
    for damaged in [b"", whole[:-30], whole[:400] + bytes(50) + whole[450:]]:
        file.write_bytes(damaged)
        with pytest.raises(InvalidInputError, match="damaged"):
            restore(fresh, file)
    for manifest, refusal in [('{"format_version": 99}', "newer"), ("[]", "not a dnetreg backup")]:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(MANIFEST, manifest)
        with pytest.raises((ConflictError, InvalidInputError), match=refusal):
            restore(fresh, file)
    assert [path.name for path in fresh.data_dir.rglob("*")] == ["scratch"]
