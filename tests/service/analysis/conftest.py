import pytest

from tests.service.analysis.cohorts import covariate_table, fit, planted_networks, store_cohort


@pytest.fixture(scope="package")
def table():
    return covariate_table()


@pytest.fixture(scope="package")
def networks(table):
    return planted_networks(table)


@pytest.fixture(scope="package")
def cohort(tmp_path_factory, networks, table):
    return store_cohort(tmp_path_factory.mktemp("cohort"), networks, table, tr=2.0)


@pytest.fixture(scope="package")
def model(cohort):
    return fit(cohort, covariates=["age", "site"], reference={"site": "south"})
