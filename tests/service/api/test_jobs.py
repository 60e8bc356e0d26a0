"""Following, cancelling and listing jobs, the queue's limit, and repeated requests."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.api.support import problem
from tests.support.jobs import accepted, finished, look_up


def upload(http, content=b"x", key=None):
    headers = {"Idempotency-Key": key} if key else {}
    return http.post("/v1/datasets", files={"data": ("cohort.npz", content)}, headers=headers)


def test_a_job_is_found_where_its_answer_points(idle):
    response = upload(idle)
    job = accepted(response)
    assert (job["kind"], job["status"], job["progress"], job["result_id"]) == ("dataset", "queued", 0, None)
    assert idle.get(response.headers["location"]).json() == job


def test_a_long_poll_waits_until_its_time_is_up_or_the_job_ends(idle):
    job = accepted(upload(idle))
    timed_out = idle.get(f"/v1/jobs/{job['id']}", params={"wait": 0.2})
    assert timed_out.json()["status"] == "queued"
    assert timed_out.elapsed.total_seconds() >= 0.19
    # More polls than the server has threads: the cancel would never get its turn if each held one.
    with ThreadPoolExecutor(50) as pool:
        polls = [pool.submit(look_up, idle, job, wait=60) for _ in range(50)]
        assert look_up(idle, job, wait=0.3)["status"] == "queued"
        assert idle.post(f"/v1/jobs/{job['id']}/cancel").json()["status"] == "cancelled"
        assert {poll.result()["status"] for poll in polls} == {"cancelled"}


def test_a_job_is_deleted_only_once_it_has_ended(idle):
    path = upload(idle).headers["location"]
    assert "Cancel" in problem(idle.delete(path), 409)["remedy"]
    idle.post(f"{path}/cancel")
    assert idle.delete(path).status_code == 204
    problem(idle.get(path), 404)


def test_pages_and_filters(idle):
    ids = [accepted(upload(idle))["id"] for _ in range(3)]
    first = idle.get("/v1/jobs", params={"limit": 2}).json()
    second = idle.get("/v1/jobs", params={"limit": 2, "cursor": first["next_cursor"]}).json()
    assert [job["id"] for job in first["items"] + second["items"]] == ids[::-1]
    assert second["next_cursor"] is None
    idle.post(f"/v1/jobs/{ids[1]}/cancel")
    assert [job["id"] for job in idle.get("/v1/jobs?status=cancelled").json()["items"]] == [ids[1]]
    assert problem(idle.get("/v1/jobs?cursor=junk"), 422)["field"] == "cursor"
    assert problem(idle.get("/v1/jobs?limit=0"), 422)["field"] == "limit"


def test_a_full_queue_answers_429_but_still_finds_a_repeat(idle):
    jobs = [accepted(upload(idle, key=f"upload {number}")) for number in range(3)]
    for response in upload(idle), upload(idle, key="another"):
        assert "DNETREG_MAX_QUEUED_JOBS" in problem(response, 429)["remedy"]
        assert int(response.headers["retry-after"]) > 0
    assert accepted(upload(idle, key="upload 0"))["id"] == jobs[0]["id"]
    idle.post(f"/v1/jobs/{jobs[0]['id']}/cancel")
    accepted(upload(idle))


def test_simultaneous_repeats_of_an_upload_make_one_job(idle, small):
    with ThreadPoolExecutor(6) as pool:
        ids = set(pool.map(lambda _: accepted(upload(idle, key="once"))["id"], range(6)))
    assert ids == {job["id"] for job in idle.get("/v1/jobs").json()["items"]}
    assert len(ids) == 1
    assert problem(upload(idle, b"other bytes", key="once"), 422)["field"] == "Idempotency-Key"
    with small.client(small.new_key()) as other_project:
        assert accepted(upload(other_project, key="once"))["id"] not in ids


@pytest.mark.parametrize(("path", "more"), [("/v1/fits", {}), ("/v1/permutations", {"group": "sex"})])
def test_a_repeated_request_gets_the_first_job(lab, path, more):
    body = {"dataset_id": lab.dataset, "covariates": ["age"], "rank": 1, "n_permutations": 2} | more
    headers = {"Idempotency-Key": path}
    job = finished(lab.http, lab.http.post(path, json=body, headers=headers))
    assert accepted(lab.http.post(path, json=dict(reversed(body.items())), headers=headers)) == job
    problem(lab.http.post(path, json=body | {"rank": 2}, headers=headers), 422)


def test_a_repeated_import_gets_the_first_model(lab, http):
    def send():
        return http.post("/v1/models/import", content=lab.export, headers={"Idempotency-Key": "import"})

    assert send().json()["id"] == send().json()["id"]
    assert len(http.get("/v1/models").json()["items"]) == 1
