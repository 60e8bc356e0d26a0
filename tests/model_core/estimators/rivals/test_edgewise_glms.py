"""EdgeReg and DEdgeReg against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

from model_core import DEdgeReg, EdgeReg, FitWarning, simulate
from tests.support.gaps import with_gaps

FAMILIES = {
    "bernoulli": sm.families.Binomial,
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
}


def cohort(family, directed, gaps, n_subjects, n_times):
    options = {"family": family, "directed": directed, "n_basis": 4, "n_covariates": 2}
    simulation = simulate(n_subjects, 4, n_times, rank=1, sparsity=0.3, effect=0.4, **options)
    X = simulation.X * [10, 0.1] + [50, 0]
    return X, with_gaps(simulation.Y, directed) if gaps else simulation.Y, simulation


def edges_of(directed):
    return [(a, b) for a in range(4) for b in range(4) if a < b or (directed and a != b)]


@pytest.mark.parametrize(("directed", "gaps"), [(False, False), (True, True)])
@pytest.mark.parametrize("family", FAMILIES)
class TestAgainstStatsmodels:
    def test_edgereg(self, family, directed, gaps):
        X, Y, _ = cohort(family, directed, gaps, 300, 3)
        model = EdgeReg(family, directed, standardize=False).fit(X, Y)
        for a, b in edges_of(directed):
            for time in range(3):
                glm = sm.GLM(
                    Y[:, time, a, b].astype(float), sm.add_constant(X), FAMILIES[family](), missing="drop"
                )
                expected = glm.fit(tol=1e-12, use_t=family == "gaussian")
                ours = np.r_[model.baseline_[a, b, time], model.slopes_[:, a, b, time]]
                np.testing.assert_allclose(ours, expected.params, rtol=1e-6, atol=1e-8)
                np.testing.assert_allclose(model.p_values_[:, a, b, time], expected.pvalues[1:], rtol=1e-3)

    def test_dedgereg(self, family, directed, gaps):
        X, Y, simulation = cohort(family, directed, gaps, 80, 12)
        model = DEdgeReg(**simulation.model_options).fit(X, Y)
        design = np.kron(sm.add_constant(simulation.X), simulation.basis)
        for a, b in edges_of(directed):
            glm = sm.GLM(Y[:, :, a, b].ravel().astype(float), design, FAMILIES[family](), missing="drop")
            ours = np.r_[model.baseline_[a, b], model.slopes_[:, a, b].ravel()]
            np.testing.assert_allclose(ours, glm.fit(tol=1e-12).params, rtol=1e-6, atol=1e-8)


def test_corrections_run_over_the_edges_and_times_of_one_covariate():
    X, Y, simulation = cohort("gaussian", False, False, 300, 3)
    model = EdgeReg("gaussian").fit(X, Y)
    rows, cols = np.triu_indices(4, 1)
    for covariate in range(2):
        p = model.p_values_[covariate, rows, cols].ravel()
        for ours, method in [(model.p_bonferroni_, "bonferroni"), (model.q_values_, "fdr_bh")]:
            np.testing.assert_allclose(
                ours[covariate, rows, cols].ravel(), multipletests(p, method=method)[1]
            )
    np.testing.assert_array_equal(model.selected_, simulation.support)
    assert model.n_selected_ == simulation.support.sum() / 2


def test_edgereg_interpolates_between_times_and_stays_level_beyond_them():
    X, Y, _ = cohort("gaussian", False, False, 20, 3)
    model = EdgeReg("gaussian").fit(X, Y, times=[0.6, 0.2, 0.6])
    first, early, middle, late, last = model.predict(X.mean(axis=0), [0, 0.2, 0.4, 0.6, 1])[0]
    np.testing.assert_allclose(early, Y[:, 1].mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(late, Y[:, [0, 2]].mean(axis=(0, 1)), atol=1e-6)
    np.testing.assert_allclose([first, middle, last], [early, (early + late) / 2, late], atol=1e-12)


@pytest.mark.parametrize("method", [EdgeReg, DEdgeReg])
def test_separated_and_constant_edges_stay_finite_and_leave_the_others_alone(method):
    X, Y, _ = cohort("bernoulli", True, False, 300, 3)
    plain = method(directed=True).fit(X, Y)
    Y[:, :, 0, 1], Y[:, :, 0, 2], Y[:, :, 0, 3] = 0, 1, X[:, :1] > 50
    with pytest.warns(FitWarning, match=r"(3 of 12|9 of 36) .* no finite estimate"):
        model = method(directed=True).fit(X, Y)
    assert np.abs(model.slopes_).max() < 100
    assert np.abs(model.predict(X) - Y)[:, :, 0].mean() < 0.01
    np.testing.assert_allclose(model.slopes_[:, 1:], plain.slopes_[:, 1:], atol=1e-9)
