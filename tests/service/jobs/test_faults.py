"""Faults other than a kill: memory, disk, dropped clients and deletions."""

import socket
from contextlib import contextmanager

import httpx
import psutil
import pytest

from tests.support.jobs import cohort_files, finished, look_up, result_of, upload_cohort
from tests.support.waiting import wait_until
from tests.support.workloads import (
    ENDLESS,
    LARGE_COHORT,
    assert_only_results_remain,
    endless_job,
    frozen_midway,
    listed,
    resume,
    run_quick_fit,
    submit_long,
)

needs_rlimit = pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="limits a running process")


@contextmanager
def limited(process, resource, amount):
    before = process.rlimit(resource)
    process.rlimit(resource, (amount, before[1]))
    try:
        yield
    finally:
        process.rlimit(resource, before)


@contextmanager
def half_an_upload(server):
    """A connection that has sent half of its body, some of which has reached the server's disk."""
    request = httpx.Request("POST", server.url, files=cohort_files(**LARGE_COHORT))
    body = request.read()
    headers = {**request.headers, "authorization": f"Bearer {server.api_key}"}
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    with socket.create_connection((request.url.host, request.url.port)) as connection:
        connection.sendall(f"POST /v1/datasets HTTP/1.1\r\n{head}\r\n".encode() + body[: len(body) // 2])
        wait_until(lambda: any(path.stat().st_size for path in server.data_dir.glob("scratch/*/*/data")))
        yield


def test_an_upload_cut_short_at_either_end_leaves_nothing(start_server):
    server = start_server(workers=0, sweep_seconds=0.3)
    with server.client() as http:
        with half_an_upload(server):
            pass
        assert_only_results_remain(http, server.data_dir)
        with half_an_upload(server):
            server.kill()
        assert any(server.data_dir.glob("scratch/*"))
        server.start()
        assert_only_results_remain(http, server.data_dir)
        assert listed(http, "jobs") == []
    assert '"level": "error"' not in server.log_text()


def test_a_job_that_is_always_killed_for_memory_is_given_up(start_server):
    server = start_server(max_attempts=2, threads=1)
    with server.client() as http:
        job = submit_long(http, "dataset", None)

        def kill_as_the_kernel_does():
            for child in server.children():
                child.kill()
            return look_up(http, job)["status"] == "failed"

        wait_until(kill_as_the_kernel_does)
        ended = look_up(http, job)
        assert ended["attempt"] == 2
        assert "memory" in ended["error"]["detail"]
        assert "attempt 2 of 2" in ended["error"]["detail"]
        assert_only_results_remain(http, server.data_dir)


def test_a_job_over_the_memory_limit_fails_at_once_and_says_so(start_server):
    server = start_server(max_job_memory_bytes=30 * 2**20)
    with server.client() as http:
        ended = finished(http, http.post("/v1/datasets", files=cohort_files()))
        assert (ended["status"], ended["attempt"]) == ("failed", 1)
        assert "30 MiB" in ended["error"]["detail"]
        assert_only_results_remain(http, server.data_dir)


@needs_rlimit
def test_a_full_disk_or_memory_is_a_stated_reason_and_the_service_recovers(start_server):
    # A limit on file size fails writes as a full disk does, and needs no privilege.
    server = start_server(sweep_seconds=0.3)
    with server.client() as http:
        dataset_id = upload_cohort(http)
        run_quick_fit(http, dataset_id)
        with limited(server.process, psutil.RLIMIT_FSIZE, 2**20):
            refusal = http.post("/v1/datasets", files=cohort_files(**LARGE_COHORT))
        assert (refusal.status_code, refusal.json()["title"]) == (507, "Storage full")

        (child,) = server.children()
        with limited(child, psutil.RLIMIT_FSIZE, 100):
            for kind in ("dataset", "permutation"):
                assert finished(http, submit_long(http, kind, dataset_id))["error"]["status"] == 507

        large_id = result_of(http, submit_long(http, "dataset", None))
        with limited(child, psutil.RLIMIT_AS, child.memory_info().vms + 2**24):
            greedy = finished(http, submit_long(http, "permutation", large_id, n_basis=50))
        assert greedy["error"]["title"] == "Out of memory"

        run_quick_fit(http, dataset_id)
        assert_only_results_remain(http, server.data_dir)


def test_a_dataset_in_use_is_kept_until_its_job_is_cancelled(http, server):
    dataset_id = upload_cohort(http)
    job = endless_job(http, dataset_id)
    assert 0 < job["done"] < job["total"] == ENDLESS
    assert job["seconds_left"] > 0
    refusal = http.delete(f"/v1/datasets/{dataset_id}")
    assert refusal.status_code == 409
    assert job["id"] in refusal.json()["detail"]

    assert http.post(f"/v1/jobs/{job['id']}/cancel").json()["status"] == "cancelled"
    assert http.delete(f"/v1/datasets/{dataset_id}").status_code == 204
    wait_until(lambda: server.logged("job cancelled or taken over", job_id=job["id"]))
    assert list(server.data_dir.glob(f"store/*/{job['id']}*")) == []
    assert (look_up(http, job)["status"], listed(http, "permutations")) == ("cancelled", [])


def test_a_dataset_that_has_lost_a_chunk_is_neither_fitted_nor_downloaded(http, server):
    dataset_id = upload_cohort(http)
    job_id = http.get(f"/v1/datasets/{dataset_id}").json()["job_id"]
    next(server.data_dir.glob(f"store/datasets/{job_id}*/networks/c/0/0/0/0")).unlink()
    try:
        for kind in "fit", "permutation":
            ended = finished(http, submit_long(http, kind, dataset_id))
            assert (ended["error"]["title"], ended["attempt"]) == ("Store damaged", 1)
        assert "damaged" in http.get(f"/v1/datasets/{dataset_id}/download").json()["detail"]
    finally:
        http.delete(f"/v1/datasets/{dataset_id}").raise_for_status()


def test_a_saved_batch_that_is_altered_is_not_counted(http, server):
    dataset_id = upload_cohort(http)
    job = frozen_midway(http, children := server.children(), "permutation", dataset_id)
    try:
        for file in server.data_dir.glob(f"store/workspaces/{job['id']}*/batches/*"):
            if file.suffix != ".partial":
                file.write_bytes(file.read_bytes()[:-4] + b"else")
    finally:
        resume(children)
    assert finished(http, job)["error"]["title"] == "Store damaged"
