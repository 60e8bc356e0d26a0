"""Terms, adjustment and small levels, from a request to the stored result."""

import numpy as np
import pytest

from model_core import DEdgeReg, load_model
from service.analysis.requests.bodies import PredictRequest
from service.analysis.requests.checks import check_fit
from service.analysis.requests.groups import check_permutation
from service.analysis.results.model import export_model, import_model
from service.errors import InvalidInputError
from tests.service.analysis.cohorts import compare, fit, fit_request, permutation_request

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")

METHODS = ["dnetreg", "adaptive", "edgereg", "dedgereg", "glsnet"]


@pytest.mark.parametrize("method", METHODS)
def test_an_interaction_is_found_and_an_adjusted_site_gets_no_finding(cohort, method, tmp_path):
    model = fit(cohort, covariates=["age*sex"], adjust=["site"], method=method)
    edges = model.edge_table().frame()
    assert set(edges["covariate"]) == {"age", "sex", "age:sex"}
    first = edges.query("covariate == 'age:sex'").iloc[0]
    assert (first.source, first.target, first.p_fwer <= 0.05, first.lower > 0) == ("c", "d", True, True)
    (tmp_path / "model.npz").write_bytes(export_model(model))
    subject = {"age": 12, "sex": "M"}
    served = model.predict(PredictRequest(subjects=[subject])).mu
    np.testing.assert_allclose(load_model(tmp_path / "model.npz").predict(subject), served)


@pytest.mark.parametrize("method", METHODS)
def test_groups_are_compared_on_terms_within_sites(cohort, method):
    request = permutation_request(covariates=["age", "age^2"], blocks="site", method=method, n_permutations=3)
    comparison, models = compare(request, cohort)
    assert [term.term for term in comparison.summary.terms] == ["baseline", "age", "age^2"]
    assert comparison.arrays["observed"][1].argmax() == comparison.edges.index[2, 3]
    for model in models:
        assert [term.name for term in import_model(export_model(model)).summary.adjust] == ["site"]


def test_a_server_imports_what_the_library_saved(table, networks, tmp_path):
    model = DEdgeReg(n_basis=4, covariates=["spline(age)"], adjust=["site"]).fit(table, networks)
    imported = import_model(model.save(tmp_path / "model.npz").read_bytes())
    np.testing.assert_allclose(
        imported.predict(PredictRequest(subjects=[{"age": 9}])).mu, model.predict({"age": 9})
    )


@pytest.mark.parametrize("design", [{"covariates": ["hand"]}, {"covariates": ["age"], "adjust": ["hand"]}])
def test_a_small_level_is_a_warning_unless_the_operator_refuses_it(cohort, design):
    request = fit_request(**design)
    assert any("only 3 subjects" in warning for warning in check_fit(request, cohort, 3).warnings)
    with pytest.raises(InvalidInputError, match="needs 4"):
        check_fit(request, cohort, 4)


def test_a_level_that_is_small_within_one_group_is_refused_too(cohort):
    request = permutation_request(covariates=["hand"])
    check_permutation(request, cohort, 1)
    with pytest.raises(InvalidInputError, match="only 1 subject"):
        check_permutation(request, cohort, 2)
