import numpy as np
import pytest

from model_core import AdaptiveDNetReg, DEdgeReg, DNetReg, EdgeReg, GLSNet, edge_test
from model_core.inference.permutations import Blocks
from model_core.results.agreement import disagreement
from service.analysis.fit import run_fit
from service.analysis.requests.bodies import PredictRequest
from service.analysis.requests.checks import check_fit
from service.analysis.results.model import export_model, import_model
from service.errors import InvalidInputError
from tests.service.analysis.cohorts import fit, fit_request, store_cohort

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")

ESTIMATORS = {
    "dnetreg": DNetReg(n_basis=4),
    "adaptive": AdaptiveDNetReg(n_basis=4),
    "edgereg": EdgeReg(),
    "dedgereg": DEdgeReg(n_basis=4),
    "glsnet": GLSNet(),
}


@pytest.mark.parametrize("method", ESTIMATORS)
def test_each_method_is_served_as_the_library_fits_it(cohort, table, networks, method):
    stored = import_model(export_model(fit(cohort, covariates=["age", "sex"], method=method)))
    X = np.c_[table.age, table.sex == "M"]
    library = ESTIMATORS[method].fit(X, networks)
    prediction = stored.predict(PredictRequest(subjects=[{"age": 12, "sex": "M"}]))
    np.testing.assert_allclose(prediction.mu, library.predict([[12, 1]]), atol=1e-6)
    tensors = stored.tensors()
    np.testing.assert_allclose(tensors["slopes"], library.slopes_, atol=1e-5)
    np.testing.assert_array_equal(tensors["p_fwer"], edge_test(X, networks, 4, 199).p_fwer)
    assert len(stored.edge_table()) == 2 * 28
    assert sum(array.size for array in tensors.values()) == pytest.approx(stored.tensor_cells(), rel=0.4)
    assert bool(stored.tuning_path) == (method in ("dnetreg", "glsnet"))
    if method == "edgereg":
        np.testing.assert_allclose(np.moveaxis(tensors["wald_p"], 1, -1), library.p_values_, atol=1e-6)


def test_a_preview_lacks_only_the_validation_and_progress_only_rises(cohort, table, networks):
    previews, reported = [], []
    request = fit_request(covariates=["age"], method="adaptive")
    model = run_fit(request, cohort, lambda *step: reported.append(step), previews.append)
    (early,) = previews
    library = AdaptiveDNetReg(n_basis=4).fit(table[["age"]], networks)

    assert early.summary.validation is None
    assert early.edge_table().frame().equals(model.edge_table().frame())
    assert model.summary.validation == library.validation_.summary()
    fractions = [fraction for fraction, _ in reported]
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)


def test_the_summary_records_what_was_chosen(model, cohort):
    summary = model.summary
    assert (summary.family, summary.directed, summary.n_subjects) == ("bernoulli", False, 60)
    assert summary.options.family == "bernoulli"
    assert "The family is bernoulli, as in the dataset (`family` overrides this)." in summary.notices
    assert summary.columns == ["age", "site=north", "site=west"]
    assert summary.edge_test.n_marked == {"age": 2, "site": 1}
    assert summary.ebic == pytest.approx(min(row["ebic"] for row in model.tuning_path), rel=1e-4)
    assert summary.dataset_hash == cohort.summary.content_hash


@pytest.mark.parametrize("mode", ["within", "whole"])
def test_blocks_and_a_subset_reach_the_edge_test(cohort, table, networks, mode):
    blocks = {"column": "family", "mode": mode}
    stored = fit(cohort, covariates=["age"], subset={"sex": "M"}, blocks=blocks, seed=4)
    males = table[table.sex == "M"]
    expected = edge_test(males.age, networks[males.index], 4, 199, Blocks(males.family, mode), seed=4)
    np.testing.assert_array_equal(stored.tensors()["p"], expected.p)


def test_a_covariate_that_the_blocks_hold_still_is_named(cohort):
    stored = fit(cohort, covariates=["age", "sex"], blocks="family")
    assert any("'sex' was not tested" in warning for warning in stored.summary.warnings)
    assert stored.summary.edge_test.untested == ["sex"]


def test_selection_by_permutation_keeps_the_marked_edges(cohort):
    tensors = fit(cohort, covariates=["age"], selection="permutation").tensors()
    assert tensors["selected"].any()
    np.testing.assert_array_equal(tensors["selected"], tensors["p_fwer"] <= 0.05)


def test_the_edge_test_can_be_left_out(cohort):
    stored = fit(cohort, covariates=["age"], edge_test=False)
    assert stored.summary.edge_test is None
    first = stored.edge_table().rows(0, 1)[0]
    assert first["selected"]
    assert first["p"] is None


def test_a_model_without_covariates_is_its_baseline(cohort, networks):
    stored = import_model(export_model(fit(cohort)))
    mu = stored.predict(PredictRequest(subjects=[{}])).mu
    assert mu.mean() == pytest.approx(networks.mean(), abs=0.02)
    assert stored.edge_table().rows() == []


def test_family_and_direction_follow_the_data_and_can_be_overridden(tmp_path, table):
    counts = np.random.default_rng(0).poisson(2.0, (60, 5, 8, 8)).astype(float)
    counts[:20, 2] = np.nan
    cohort = store_cohort(tmp_path, counts, table)
    inferred = fit(cohort, covariates=["sex"], rank=1)
    assert (inferred.summary.family, inferred.summary.directed) == ("poisson", True)
    assert fit(cohort, family="gaussian", rank=1).predictor.family.name == "gaussian"
    observed = inferred.observed(0)
    source, target = np.argwhere(inferred.predictor.edges.index == observed.edges[0])[0]
    np.testing.assert_allclose(observed.means[0, 0], np.nanmean(counts[:26, :, source, target], axis=0))
    with pytest.raises(InvalidInputError, match="no TR"):
        inferred.predict(PredictRequest(subjects=[{"sex": "F"}], seconds=[1]))
    for override, message in ({"family": "bernoulli"}, "cannot have"), ({"directed": False}, "half of them"):
        with pytest.raises(InvalidInputError, match=message):
            check_fit(fit_request(**override), cohort)


def test_windows_that_repeat_fool_ebic_and_the_model_says_so(tmp_path, table):
    once = np.triu(np.random.default_rng(0).random((60, 1, 8, 8)) < 0.5, 1)
    cohort = store_cohort(tmp_path, np.repeat(once | once.swapaxes(2, 3), 200, axis=1), table)
    stored = fit(cohort, covariates=["age"], rank=2)
    assert stored.summary.edge_test.n_marked == {"age": 0}
    assert any("eBIC selected" in warning and "permutation" in warning for warning in stored.summary.warnings)


@pytest.mark.parametrize(
    ("n_selected", "n_marked", "phrase"),
    [(40, 5, "supports only 5"), (5, 40, "left out 35"), (0, 2, "left out 2"), (30, 20, None), (6, 0, None)],
)
def test_only_wide_disagreement_is_a_warning(n_selected, n_marked, phrase):
    edges = np.arange(100)
    warnings = disagreement("age", edges < n_selected, edges < n_marked, edges < n_marked)
    assert [phrase in warning for warning in warnings] == ([True] if phrase else [])
