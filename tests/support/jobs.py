"""Submitting jobs over HTTP and waiting for them."""

import io
from functools import cache

import httpx
import numpy as np

from tests.support.waiting import wait_until


@cache
def cohort_files(n_subjects=40, n_times=12, n_nodes=8):
    """The parts of an upload. Age strengthens the first node's edges; sex does nothing."""
    random = np.random.default_rng(0)
    age = random.uniform(8, 16, n_subjects).round(2)
    loading = random.normal(size=n_nodes)
    course = np.linspace(0.5, 1.5, n_times)[:, None, None]
    drawn = min(n_subjects, 40)  # a large cohort is wanted for its size alone, so it repeats these
    logits = np.repeat([course * np.outer(loading, loading)], drawn, axis=0)
    logits[:, :, 0, 1:4] += 0.6 * (age[:drawn] - 12)[:, None, None]
    upper = np.triu(random.logistic(size=logits.shape) < logits, 1)
    ids = [f"sub-{number:03}" for number in range(n_subjects)]
    data = io.BytesIO()
    networks = (upper | upper.swapaxes(2, 3)).astype(np.uint8)[np.arange(n_subjects) % drawn]
    np.savez(data, networks=networks, subject_ids=ids)
    rows = [f"{ids[number]},{age[number]},{'FM'[number % 2]}" for number in range(n_subjects)]
    table = "\n".join(["participant_id,age,sex", *rows]).encode()
    return {"data": ("cohort.npz", data.getvalue()), "covariates": ("participants.csv", table)}


def accepted(response):
    assert response.status_code == 202, response.text
    return response.json()


def look_up(http, job, wait=0):
    response = http.get(f"/v1/jobs/{job['id']}", params={"wait": wait})
    assert response.status_code == 200, response.text
    return response.json()


def finished(http, job):
    """The job once it has ended. `job` is a job, or the response that accepted it."""
    job = accepted(job) if isinstance(job, httpx.Response) else job

    def ended():
        latest = look_up(http, job, wait=10)
        return latest if latest["status"] not in ("queued", "running") else None

    return wait_until(ended, f"job {job['id']} to end")


def result_of(http, job):
    job = finished(http, job)
    assert job["status"] == "succeeded", job
    return job["result_id"]


def upload_cohort(http, **sizes):
    return result_of(http, http.post("/v1/datasets", files=cohort_files(**sizes)))
