import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from service.errors import ConflictError, InvalidInputError, TooManyJobsError
from service.storage.facade import Storage
from service.storage.queue.leases import LeaseLostError
from service.storage.records import Failure, Idempotency, Progress
from service.storage.sql import idempotency
from tests.support.stored import LAB, folders, lapse_leases, model_content, running_job


def submit_upload(storage, **details):
    with storage.staging() as folder:
        (folder / "data").write_bytes(b"series")
        return storage.jobs.submit(LAB, "dataset", {}, upload=folder, **details)


def test_competing_workers_claim_each_job_once_and_oldest_first(storage):
    ids = [storage.jobs.submit(LAB, "fit", {}).id for _ in range(24)]
    with ThreadPoolExecutor(4) as pool:
        claims = list(pool.map(lambda _: [job.id for job in iter(storage.leases.claim, None)], range(4)))
    assert sorted(job_id for claim in claims for job_id in claim) == sorted(ids)
    assert all(claim == sorted(claim, key=ids.index) for claim in claims)
    assert storage.jobs.counts() == {("fit", "running"): 24}


@pytest.mark.parametrize("fate", ["taken over", "cancelled"])
def test_an_attempt_that_lost_its_job_can_write_nothing(storage, fate):
    stale, leases = running_job(storage), storage.leases
    if fate == "cancelled":
        storage.jobs.cancel(LAB, stale.id)
    else:
        assert leases.claim() is None
        lapse_leases(storage)
        assert leases.claim().attempt == 2
    before = storage.jobs.get(LAB, stale.id)

    for write, *arguments in [
        (leases.check,),
        (leases.heartbeat, Progress(0.5)),
        (leases.reserve, "datasets/late"),
        (leases.save_checkpoint, "workspaces/late"),
        (leases.succeed, model_content()),
        (leases.fail, Failure("Late.", None)),
        (leases.hand_back,),
    ]:
        with pytest.raises(LeaseLostError):
            write(stale, *arguments)
    assert storage.jobs.get(LAB, stale.id) == before
    assert storage.models.page(LAB).items == []


def test_attempts_are_capped_but_shutdowns_cost_none(storage):
    job, leases = running_job(storage), storage.leases
    for _ in range(4):
        leases.hand_back(job)
        job = leases.claim()
    leases.fail(job, Failure("Killed.", None, passing=True))
    assert leases.claim()
    lapse_leases(storage)
    job = leases.claim()
    lapse_leases(storage)
    leases.heartbeat(job, Progress(0.2))
    assert leases.claim() is None
    assert storage.jobs.get(LAB, job.id).status == "running"
    lapse_leases(storage)

    assert leases.claim() is None
    ended = storage.jobs.get(LAB, job.id)
    assert ended.status == "failed"
    assert "stopped answering" in ended.error["detail"]
    assert "attempt 3 of 3" in ended.error["detail"]


def test_a_finished_job_stays_as_it_ended(storage):
    job = running_job(storage)
    with pytest.raises(ConflictError, match="running"):
        storage.jobs.delete(LAB, job.id)
    model_id = storage.leases.succeed(job, model_content())
    with pytest.raises(LeaseLostError):
        storage.leases.succeed(job, model_content())
    assert storage.jobs.cancel(LAB, job.id).status == "succeeded"
    storage.jobs.delete(LAB, job.id)
    assert [model.id for model in storage.models.page(LAB).items] == [model_id]


def test_simultaneous_repeats_make_one_job_and_keep_one_upload(storage, monkeypatch):
    request = Idempotency("key", "body")
    with ThreadPoolExecutor(4) as pool:
        (job_id,) = set(pool.map(lambda _: submit_upload(storage, idempotency=request).id, range(4)))
    assert folders(storage.settings.store_dir) == [f"uploads/{job_id}"]
    assert storage.jobs.replay("other", request) is None
    with pytest.raises(InvalidInputError, match="different request"):
        storage.jobs.submit(LAB, "fit", {}, idempotency=Idempotency("key", "another body"))

    storage.sweep()
    assert storage.jobs.replay(LAB, request).id == job_id
    monkeypatch.setattr(idempotency, "REMEMBERED_FOR", timedelta(0))
    storage.sweep()
    assert storage.jobs.replay(LAB, request) is None


def test_the_queue_limit_is_exact_and_for_each_project(storage):
    with Storage(storage.settings.model_copy(update={"max_queued_jobs": 2})) as limited:
        with ThreadPoolExecutor(5) as pool:
            attempts = [pool.submit(submit_upload, limited) for _ in range(5)]
        assert sum(isinstance(attempt.exception(), TooManyJobsError) for attempt in attempts) == 3
        assert len(folders(storage.settings.store_dir)) == 2
        assert limited.jobs.submit("other", "fit", {})


@pytest.mark.parametrize("event", ["ended here", "ended elsewhere", "shutdown"])
def test_a_long_poll_ends_as_soon_as_there_is_a_reason(storage, event):
    job = running_job(storage)

    async def wait_through_event():
        assert (await storage.jobs.wait(LAB, job.id, 0.01)).status == "running"
        waiting = asyncio.create_task(storage.jobs.wait(LAB, job.id, 3600))
        done, _ = await asyncio.wait([waiting], timeout=0.1)
        assert not done
        with Storage(storage.settings) as elsewhere:
            if event == "shutdown":
                storage.changes.close()
            else:
                (storage if event == "ended here" else elsewhere).leases.succeed(job, model_content())
        return await asyncio.wait_for(waiting, 60)

    assert asyncio.run(wait_through_event()).status == ("running" if event == "shutdown" else "succeeded")
