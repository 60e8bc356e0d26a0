"""Who can read the files, what is left after a deletion, and what still draws on a subject."""

import os
import sqlite3
import stat
import zipfile
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from service.errors import NotFoundError
from service.files import files_under
from service.settings import Settings
from service.storage.backup import restore
from service.storage.facade import Storage
from service.storage.records import EvaluationContent, ModelContent
from service.storage.sql import tables
from tests.support.release_store import RELEASES
from tests.support.stored import LAB, add_dataset, model_content, running_job, write_folder

FIRST_BACKUP = RELEASES / "0.1.0" / "backup.zip"
SECRET = b"a subject's data"


@pytest.fixture(params=[0o022, 0o002])
def umask(request):
    before = os.umask(request.param)
    yield request.param
    os.umask(before)


def test_a_store_is_closed_to_others_and_the_umask_says_what_its_group_may_do(tmp_path, umask):
    tmp_path.chmod(0o755)
    with Storage.open(Settings(data_dir=tmp_path, store_url=(tmp_path / "shared").as_uri())) as storage:
        add_dataset(storage)
    modes = {path: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")}
    assert not any(mode & stat.S_IRWXO for mode in modes.values())
    assert {mode for path, mode in modes.items() if path.is_dir()} == {0o770 & ~umask}


def test_the_folders_that_the_first_release_left_open_are_closed(tmp_path):
    (tmp_path / "shared" / "datasets").mkdir(parents=True)
    (tmp_path / "shared" / "datasets").chmod(0o755)
    with Storage.open(Settings(data_dir=tmp_path / "data", store_url=str(tmp_path / "shared"))):
        assert stat.S_IMODE((tmp_path / "shared" / "datasets").stat().st_mode) == 0o750


@pytest.mark.parametrize("made_by", ["this release", "0.1.0"])
def test_deleting_shrinks_the_database_and_leaves_nothing_of_the_model_in_it(tmp_path, made_by):
    settings = Settings(data_dir=tmp_path)
    if made_by == "0.1.0":
        with zipfile.ZipFile(FIRST_BACKUP) as archive:
            archive.extractall(tmp_path)
        with closing(sqlite3.connect(settings.database_file)) as old:  # which has freed pages in it
            old.executescript("PRAGMA secure_delete = OFF; CREATE TABLE gone (data);")
            old.execute("INSERT INTO gone VALUES (?)", [SECRET * 10**5])
            old.executescript("DROP TABLE gone")

    def lingers():
        return any(SECRET in file.read_bytes() for file in files_under(tmp_path))

    with Storage.open(settings) as storage:
        assert not lingers()
        size = settings.database_file.stat().st_size
        arrays = {"large": np.frombuffer(SECRET * 10**6, np.uint8), "small": np.frombuffer(SECRET, np.uint8)}
        model = storage.models.add(LAB, ModelContent({"level": SECRET.decode()}, [], arrays))
        later = storage.models.add(LAB, model_content(weights=np.arange(10_000)))
        storage.kept.put(model.id, "report", SECRET)
        assert lingers()

        storage.models.delete(LAB, model.id)
        assert settings.database_file.stat().st_size < size + 200_000
        assert not lingers()
        assert storage.models.load(LAB, later.id).arrays["weights"].sum() == 49_995_000


def fit(storage, dataset_id, subjects):
    job = running_job(storage, dataset_id=dataset_id)
    return storage.leases.succeed(job, replace(model_content(), subjects=subjects))


def holders(storage, dataset_id, *subjects, project=LAB):
    return {each.id: each.match for each in storage.lineage.holders(project, dataset_id, subjects)}


def test_all_that_draws_on_a_subject_is_listed_until_it_is_deleted(storage):
    uploaded = add_dataset(storage, subjects=["ann", "bo"])
    rebuilt = add_dataset(storage, subjects=["ann", "bo"], parent=uploaded)
    without = add_dataset(storage, subjects=["bo"], parent=rebuilt)
    again = add_dataset(storage, subjects=["ann", "cy"])
    add_dataset(storage, "other", subjects=["ann"])
    model = fit(storage, rebuilt, ["ann", "bo"])
    fit(storage, rebuilt, ["bo"])
    imported = storage.models.add(LAB, model_content()).id
    storage.jobs.submit(LAB, "evaluation", {"model_id": model}, dataset_id=without)
    job = storage.leases.claim()

    sure, unsure = (
        dict.fromkeys([uploaded, rebuilt, model], "same upload"),
        {again: "same id", imported: "unknown"},
    )
    assert holders(storage, uploaded, "ann") == sure | unsure | {job.id: "same upload"}
    content = EvaluationContent({}, write_folder(storage, job, "evaluations/new"), subjects=["bo"])
    evaluation = storage.leases.succeed(job, content)
    for dataset_id in uploaded, rebuilt:
        storage.datasets.delete(LAB, dataset_id)
    assert holders(storage, without, "ann") == unsure | dict.fromkeys([model, evaluation], "same upload")

    storage.evaluations.delete(LAB, evaluation)
    storage.models.delete(LAB, model)
    assert holders(storage, without, "ann") == unsure
    with pytest.raises(NotFoundError):
        holders(storage, without, "ann", project="other")
    with storage.database.read() as connection:
        assert "ann" not in str(connection.execute(tables.subjects.select()).all())


def test_what_the_first_release_stored_is_listed_too_even_once_its_dataset_has_gone(tmp_path):
    settings, project = Settings(data_dir=tmp_path), "default"
    restore(settings, FIRST_BACKUP)
    with Storage.open(settings) as storage:
        for job in storage.jobs.page(project).items:
            storage.jobs.cancel(project, job.id)
        (old,) = storage.datasets.page(project).items
        results = [
            item.id for kind in ("model", "permutation") for item in storage.results[kind].page(project).items
        ]
        without = add_dataset(storage, project, subjects=["sub-001"], parent=old.id)
        storage.datasets.delete(project, old.id)

        assert len(results) == 4
        assert holders(storage, without, "sub-000", project=project) == dict.fromkeys(results, "same upload")
        assert holders(storage, without, "nobody", project=project) == {}


def test_an_upload_takes_the_group_of_a_shared_store(tmp_path):
    groups = [12345] if os.geteuid() == 0 else sorted(set(os.getgroups()) - {os.getegid()})
    if not groups:
        pytest.skip("needs a second group")
    shared = tmp_path / "shared"
    shared.mkdir()
    os.chown(shared, -1, groups[0])
    shared.chmod(0o2770)
    with Storage.open(Settings(data_dir=tmp_path / "data", store_url=str(shared))) as storage:
        add_dataset(storage)
        with storage.staging() as folder:
            (folder / "data").write_bytes(b"series")
            storage.jobs.submit(LAB, "dataset", {}, upload=folder)
    assert {path.stat().st_gid for path in shared.rglob("*")} == {groups[0]}
