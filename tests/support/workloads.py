"""One job of each kind, long enough to be interrupted, and digests by which to compare their results."""

import hashlib
import io
import time

import numpy as np

from tests.support.jobs import accepted, cohort_files, look_up, result_of
from tests.support.stored import folders
from tests.support.waiting import wait_until

KINDS = ("dataset", "fit", "permutation")
LARGE_COHORT = {"n_subjects": 400, "n_times": 60, "n_nodes": 60}
N_PERMUTATIONS = 128
LONG_TESTS = {"covariates": ["age*sex", "age^2"], "n_basis": 10, "n_permutations": 100_000}
ENDLESS = 3000


def submit_long(http, kind, dataset_id, **changes):
    if kind == "dataset":
        return accepted(http.post("/v1/datasets", files=cohort_files(**LARGE_COHORT)))
    request = {"dataset_id": dataset_id, "covariates": ["age"], "rank": 1, "n_basis": 4, "penalty": 10}
    if kind == "fit":
        return accepted(http.post("/v1/fits", json=request | (changes or LONG_TESTS)))
    request |= {"group": "sex", "n_permutations": N_PERMUTATIONS, "edge_test": False}
    return accepted(http.post("/v1/permutations", json=request | changes))


def run_quick_fit(http, dataset_id):
    """Proves that jobs run, and leaves the computing process warm."""
    return result_of(http, submit_long(http, "fit", dataset_id, n_permutations=100))


def _under_way(http, job):
    latest = look_up(http, job)
    assert latest["status"] in ("queued", "running"), f"It ended too soon to be interrupted: {latest}"
    return latest if latest["done" if job["kind"] == "permutation" else "progress"] else None


def endless_job(http, dataset_id):
    """A permutation job that far outlasts a test, once it has saved a batch."""
    job = submit_long(http, "permutation", dataset_id, n_permutations=ENDLESS)
    return wait_until(lambda: _under_way(http, job), f"job {job['id']} to be under way")


def frozen_midway(http, processes, kind, dataset_id):
    """Submit a job, and let the `processes` that compute run in short steps until it is under way.

    They are left suspended, so the job cannot end before the test has done its harm.
    """
    suspend(processes)
    job = submit_long(http, kind, dataset_id)

    def step():
        resume(processes)
        time.sleep(0.05 if kind == "permutation" else 0.02)
        suspend(processes)
        return _under_way(http, job)

    return wait_until(step, f"job {job['id']} to be under way")


def suspend(processes):
    for process in processes:
        process.suspend()


def resume(processes):
    for process in processes:
        process.resume()


def digest(http, kind, result_id):
    """Equal for equal results."""
    if kind == "dataset":
        return http.get(f"/v1/datasets/{result_id}").raise_for_status().json()["content_hash"]
    collection = "models" if kind == "fit" else "permutations"
    response = http.get(f"/v1/{collection}/{result_id}/tensors", headers={"Accept": "application/x-npz"})
    with np.load(io.BytesIO(response.raise_for_status().content)) as tensors:
        return hashlib.sha256(b"".join(tensors[name].tobytes() for name in sorted(tensors))).hexdigest()


def listed(http, collection):
    items, query = [], {}
    while True:
        page = http.get(f"/v1/{collection}", params=query).raise_for_status().json()
        items += page["items"]
        if not page["next_cursor"]:
            return items
        query = {"cursor": page["next_cursor"]}


def assert_only_results_remain(http, data_dir, s3=None):
    """Each result belongs to one job that succeeded, and the disk comes to hold nothing else."""
    jobs = listed(http, "jobs")
    published = {job["result_id"] for job in jobs if job["status"] == "succeeded"}
    assert all(job["result_id"] is None for job in jobs if job["status"] != "succeeded")
    datasets, results = listed(http, "datasets"), listed(http, "permutations")
    group_fits = {model_id for result in results for model_id in result["model_ids"]}
    assert {item["id"] for item in datasets + results + listed(http, "models")} == published | group_fits

    expected = ["datasets"] * len(datasets) + ["permutations"] * len(results)
    wait_until(
        lambda: (
            [path.split("/")[0] for path in (s3.folders() if s3 else folders(data_dir / "store"))] == expected
            and not any(data_dir.glob("scratch/*"))
        ),
        "leftovers to be swept",
    )
