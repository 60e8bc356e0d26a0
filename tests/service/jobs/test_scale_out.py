"""Several servers and workers on PostgreSQL and a shared folder."""

from contextlib import ExitStack

import pytest

from tests.support.jobs import finished, look_up, result_of, upload_cohort
from tests.support.servers import Server, Worker
from tests.support.waiting import wait_until
from tests.support.workloads import (
    assert_only_results_remain,
    digest,
    frozen_midway,
    resume,
    submit_long,
)


@pytest.fixture(scope="module")
def platform(tmp_path_factory, postgres):
    """Two servers and two workers, each with a data directory of its own, all started at once."""
    root = tmp_path_factory.mktemp("platform")
    shared = {"database_url": postgres.new_database(), "store_url": root / "store", "api_key": "test-key"}
    shared |= {"lease_seconds": 4, "max_attempts": 10, "sweep_seconds": 0.3, "threads": 1}
    servers = [Server(root / f"server-{number}", workers=0, **shared) for number in range(2)]
    workers = [Worker(root / f"worker-{number}", **shared) for number in range(2)]
    with ExitStack() as running:
        for service in servers + workers:
            running.callback(service.launch().stop)
        for service in servers + workers:
            service.wait_ready()
        first, second = (running.enter_context(server.client()) for server in servers)
        yield root, first, second, workers, upload_cohort(first)


def children_of(workers):
    return [child for worker in workers for child in worker.children()]


def test_what_one_server_accepts_the_other_serves(platform):
    _, first, second, _, dataset_id = platform
    model_id = result_of(second, submit_long(first, "fit", dataset_id, n_permutations=100))
    answers = [
        http.post(f"/v1/models/{model_id}/predict", json={"subjects": [{"age": 12}]})
        .raise_for_status()
        .json()
        for http in (first, second)
    ]
    assert answers[0] == answers[1]


def test_a_stalled_worker_that_returns_after_losing_its_lease_changes_nothing(platform, undisturbed):
    root, http, _, workers, dataset_id = platform
    job = frozen_midway(http, children_of(workers), "permutation", dataset_id)
    (stalled,) = [worker for worker in workers if worker.logged("job started", job_id=job["id"])]
    stalled.process.suspend()
    resume(children_of(worker for worker in workers if worker is not stalled))
    ended = finished(http, job)
    resume([stalled.process, *stalled.children()])
    wait_until(lambda: stalled.logged("job cancelled or taken over", job_id=job["id"]))

    assert look_up(http, job) == ended
    assert (ended["status"], ended["attempt"]) == ("succeeded", 2)
    assert digest(http, "permutation", ended["result_id"]) == undisturbed["permutation"]
    assert_only_results_remain(http, root)


def test_a_job_outlasts_a_crash_and_restart_of_postgresql(platform, postgres, undisturbed):
    root, http, other, workers, dataset_id = platform
    job = frozen_midway(http, children_of(workers), "permutation", dataset_id)
    assert {"dnetreg_database_up 1.0", "dnetreg_live_workers 2.0"} <= set(
        http.get("/metrics").text.split("\n")
    )
    postgres.crash()
    resume(children_of(workers))
    try:
        assert http.get("/healthz").status_code == 200
        metrics = other.get("/metrics").raise_for_status().text
        assert ("dnetreg_database_up 0.0" in metrics, "dnetreg_live_workers" in metrics) == (True, False)
        unknown = other.get("/metrics", headers={"Authorization": "Bearer unknown"})
        for refusal in (http.get("/readyz"), other.get("/v1/jobs"), unknown):
            assert (refusal.status_code, refusal.headers["content-type"]) == (503, "application/problem+json")
    finally:
        postgres.start()

    assert http.get("/readyz").status_code == 200
    assert digest(other, "permutation", result_of(other, job)) == undisturbed["permutation"]
    assert_only_results_remain(http, root)
