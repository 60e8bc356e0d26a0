"""The order of the queue, and a project's storage."""

from datetime import timedelta

import numpy as np
import pytest

from service.errors import ConflictError, StorageFullError
from service.storage.facade import Storage
from service.storage.records import Progress
from service.storage.sql import tables
from tests.support.stored import LAB, add_dataset, folders, model_content, running_job


def test_projects_take_turns_in_the_order_that_their_jobs_show(storage):
    running_job(storage, project="busy")
    names = {}
    for project, count in ("busy", 3), ("second", 1), ("third", 2):
        for number in range(count):
            names[storage.jobs.submit(project, "fit", {}).id] = f"{project} {number}"
    shown = [job for project in ("busy", "second", "third") for job in storage.jobs.page(project).items]
    places = {job.id: job.queue_position for job in shown if job.status == "queued"}
    assert [job.queue_position for job in shown if job.status == "running"] == [None]

    claimed = [job.id for job in iter(storage.leases.claim, None)]
    assert [names[each] for each in claimed] == [
        "second 0",
        "third 0",
        "busy 0",
        "third 1",
        "busy 1",
        "busy 2",
    ]
    assert [places[each] for each in claimed] == [1, 2, 3, 4, 5, 6]


def test_a_long_job_gives_way_to_a_new_one_but_not_to_its_project_s_other_long_one(storage):
    leases, long = storage.leases, running_job(storage)
    assert not leases.others_wait(long)
    newer = storage.jobs.submit(LAB, "permutation", {})
    assert leases.others_wait(long)
    leases.give_way(long, Progress(0.5), seconds_used=7)
    assert storage.jobs.get(LAB, long.id).queue_position == 2

    second = leases.claim()
    assert second.id == newer.id
    assert not leases.others_wait(second)
    storage.jobs.submit("other", "fit", {})
    leases.give_way(second, Progress(0.1), seconds_used=5)
    assert leases.claim().project == "other"
    resumed = leases.claim()
    assert (resumed.id, resumed.progress, resumed.seconds_used, resumed.failures) == (long.id, 0.5, 7, 0)


def test_a_spare_worker_takes_only_the_job_of_a_project_with_none_running(storage):
    running_job(storage)
    storage.jobs.submit(LAB, "fit", {})
    assert storage.leases.claim(for_idle_project=True) is None
    other = storage.jobs.submit("other", "fit", {})
    assert storage.leases.claim(for_idle_project=True).id == other.id


def test_a_project_cannot_keep_more_than_its_limit_by_any_way_in(storage):
    def upload(size, project=LAB):
        with limited.staging() as folder:
            (folder / "data").write_bytes(bytes(size))
            return limited.jobs.submit(project, "dataset", {}, upload=folder)

    large = model_content(weights=np.zeros(6000, np.uint8))
    with Storage(storage.settings.model_copy(update={"max_project_bytes": 10_000})) as limited:
        dataset_id, model = add_dataset(limited), limited.models.add(LAB, large)
        job = running_job(limited)
        for too_much in (
            lambda: upload(3500),  # which would fit but for the dataset
            lambda: limited.models.add(LAB, large),
            lambda: limited.leases.succeed(job, large),
        ):
            with pytest.raises(StorageFullError, match="DNETREG_MAX_PROJECT_BYTES"):
                too_much()
        assert len(folders(storage.settings.store_dir)) == len(limited.models.page(LAB).items) == 1
        assert upload(9000, "other")

        storage.models.add(LAB, large)  # as if the limit had been lowered
        with pytest.raises(StorageFullError):
            limited.jobs.submit(LAB, "fit", {}, dataset_id=dataset_id)
        assert limited.jobs.submit(LAB, "withdrawal", {}, dataset_id=dataset_id)
        limited.models.delete(LAB, model.id)
        assert upload(1000)


def test_a_model_is_kept_while_an_evaluation_needs_it(storage):
    model = storage.models.add(LAB, model_content())
    job = storage.jobs.submit(LAB, "evaluation", {"model_id": model.id})
    with pytest.raises(ConflictError, match=job.id):
        storage.models.delete(LAB, model.id)
    storage.jobs.cancel(LAB, job.id)
    storage.models.delete(LAB, model.id)


def test_the_queue_s_age_and_the_live_workers_are_known(storage):
    assert (storage.jobs.longest_wait(), storage.presence.live_workers()) == (0, 0)
    job = storage.jobs.submit(LAB, "fit", {})
    with storage.database.write() as connection:
        connection.execute(tables.jobs.update().values(queued_at=job.created_at - timedelta(hours=1)))
    assert 3600 < storage.jobs.longest_wait() < 4000

    storage.presence.announce(2, seconds=600)
    with Storage(storage.settings) as killed:
        killed.presence.announce(3, seconds=-1)
    assert storage.presence.live_workers() == 2
