"""One small cohort of series, uploaded and fitted once on the shared server."""

import warnings

import pytest

from dnetreg import Client, DNetRegWarning
from dnetreg._cli.local.cohorts import write_series
from tests.support.servers import Server


@pytest.fixture(scope="package")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    write_series(folder, n_subjects=40, n_nodes=8, n_times=100)
    return folder


@pytest.fixture(scope="package")
def lab_key(server):
    return server.new_key("client-tests")


@pytest.fixture(scope="package")
def lab(server, lab_key):
    """A client of the project that holds `dataset` and `model`."""
    with Client(server.url, lab_key, progress=False) as client:
        yield client


@pytest.fixture(scope="package")
def dataset(lab, cohort):
    return lab.upload(cohort / "timeseries", cohort / "participants.tsv", tr=2)


@pytest.fixture(scope="package")
def model(lab, dataset):
    with warnings.catch_warnings(action="ignore", category=DNetRegWarning):
        return lab.fit(dataset, ["age", "sex"], rank=2, n_basis=4, n_permutations=99)


@pytest.fixture
def client(server):
    """A client of an empty project."""
    with Client(server.url, server.new_key(), progress=False) as client:
        yield client


@pytest.fixture(scope="package")
def idle_server(tmp_path_factory):
    """Without workers, so that its jobs stay queued; and with little room for an answer."""
    with Server(tmp_path_factory.mktemp("idle"), workers=0, max_response_bytes=20_000) as running:
        yield running
