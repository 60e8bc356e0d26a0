import pytest

from tests.service.report.cohorts import BRAIN, EVENTS, SCRIPT, Result, networks, upload
from tests.support.browser import chromium, offline_page
from tests.support.jobs import result_of


@pytest.fixture(scope="package")
def lab(server):
    with server.client(server.new_key()) as client:
        yield client


@pytest.fixture(scope="package")
def analyse(lab, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")

    def run(dataset, **options):
        route, collection = ("permutations", "permutations") if "group" in options else ("fits", "models")
        request = {"dataset_id": dataset, "n_permutations": 99, "n_basis": 5, **options}
        result = result_of(lab, lab.post(f"/v1/{route}", json=request))
        return Result(lab, f"/v1/{collection}/{result}", folder)

    return run


@pytest.fixture(scope="package")
def dataset(lab):
    return upload(lab, networks(), attributes=BRAIN, events=EVENTS, tr=2.0)


@pytest.fixture(scope="package")
def model(analyse, dataset):
    return analyse(dataset, covariates=["age", "site"], reference={"site": "south"})


@pytest.fixture(scope="package")
def adaptive(analyse, dataset):
    return analyse(dataset, covariates=["age*sex"], adjust=["site"], method="adaptive")


@pytest.fixture(scope="package")
def comparison(analyse, dataset):
    subgraphs = [{"name": SCRIPT, "nodes": {"lobe": "Frontal"}}, {"name": "far", "nodes": ["g", "h"]}]
    return analyse(dataset, covariates=["age"], group="sex", subgraphs=subgraphs, rank=1, n_permutations=39)


@pytest.fixture(scope="module")
def browser():
    """Playwright holds an event loop while it runs, so it must not outlive the tests that use it."""
    with chromium() as running:
        yield running


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a page that was drawn in the test's own process."""

    def open_page(html):
        (file := tmp_path / "report.html").write_text(html, encoding="utf-8")
        return offline_page(browser, file)

    return open_page


@pytest.fixture
def page(browser, model):
    with offline_page(browser, model.report) as opened:
        yield opened
