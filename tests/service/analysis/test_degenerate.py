"""Cohorts at the limits must give results that can be stored, exported and served."""

import json

import numpy as np
import pytest

from service.analysis.requests.bodies import PredictRequest
from service.analysis.results.communities import model_communities
from service.analysis.results.model import export_model, import_model
from tests.service.analysis.cohorts import LABELS, compare, fit, permutation_request, store_cohort


def degenerate(name, networks, table):
    ones = np.ones(networks.shape)
    return {
        "empty": 0 * networks,
        "one time": networks[:, :1],
        "two nodes": networks[:, :, :2, :2],
        "exactly linear": ones * table.age.to_numpy()[:, None, None, None],
    }[name]


def assert_servable(model):
    model = import_model(export_model(model))
    assert np.isfinite(model.predict(PredictRequest(subjects=[{"age": 12}], times=[0, 0.3])).mu).all()
    assert json.dumps(model.edge_table().rows(), allow_nan=False)
    assert model_communities(model).k >= 1


@pytest.mark.parametrize("name", ["empty", "one time", "two nodes", "exactly linear"])
def test_fits_and_comparisons_stay_finite(tmp_path, networks, table, name):
    values = degenerate(name, networks, table)
    cohort = store_cohort(tmp_path, values, table, LABELS[: values.shape[2]], kind="networks")
    for method in "dnetreg", "edgereg", "dedgereg", "glsnet":
        assert_servable(fit(cohort, covariates=["age"], method=method))
    comparison, models = compare(permutation_request(n_permutations=2), cohort)
    assert json.dumps(comparison.edge_table().rows(), allow_nan=False)
    assert_servable(models[0])
