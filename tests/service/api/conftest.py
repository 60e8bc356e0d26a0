"""One project with one of everything, and a few more servers, shared by these tests."""

from dataclasses import dataclass

import httpx
import pytest

from service.storage.backup import backup, restore
from tests.service.api.support import PREFIX
from tests.support.jobs import accepted, result_of, upload_cohort
from tests.support.servers import Server


@dataclass(frozen=True)
class Lab:
    """Tests read these items, and never change them."""

    project: str
    key: str
    http: httpx.Client
    dataset: str
    job: str
    model: str
    permutation: str
    evaluation: str
    alias: str
    export: bytes


@pytest.fixture(scope="package")
def lab(server):
    key = server.new_key("api-tests")
    with server.client(key) as http:
        dataset = upload_cohort(http)
        shared = {"dataset_id": dataset, "rank": 2, "n_basis": 4}
        job = accepted(http.post("/v1/fits", json=shared | {"covariates": ["age", "sex"]}))
        model = result_of(http, job)
        comparison = shared | {"covariates": ["age"], "group": "sex", "n_permutations": 20}
        permutation = result_of(http, http.post("/v1/permutations", json=comparison))
        evaluation = result_of(
            http, http.post("/v1/evaluations", json={"model_id": model, "dataset_id": dataset})
        )
        http.put("/v1/aliases/current", json={"model_id": model}).raise_for_status()
        export = http.get(f"/v1/models/{model}/export").raise_for_status().content
        yield Lab(
            "api-tests", key, http, dataset, job["id"], model, permutation, evaluation, "current", export
        )


@pytest.fixture(scope="package")
def twin(server, tmp_path_factory):
    """A second process on the shared server's data, set up for a proxy."""
    settings = {"data_dir": server.data_dir, "workers": 0, "root_path": PREFIX}
    with Server(tmp_path_factory.mktemp("twin"), **settings) as running:
        yield running


@pytest.fixture(scope="package")
def replica(server, lab, tmp_path_factory):
    """A copy of the lab that tests may spoil. It has no workers, so no fuzzed job is run."""
    folder = tmp_path_factory.mktemp("replica")
    copy = Server(folder, workers=0, max_queued_jobs=20)
    backup(server.settings, folder / "backup.zip")
    restore(copy.settings, folder / "backup.zip")
    with copy:
        yield copy


@pytest.fixture(scope="package")
def small(tmp_path_factory):
    """A server of its own with tight limits, where jobs stay queued."""
    limits = {"max_queued_jobs": 3, "max_response_bytes": 8000, "limits": {"max_upload_bytes": 200_000}}
    with Server(tmp_path_factory.mktemp("small"), workers=0, **limits) as running:
        yield running


@pytest.fixture
def idle(small):
    """A client of `small`, in a project of its own."""
    with small.client(small.new_key()) as client:
        yield client
