"""Factors and adjusted terms, in DNetReg and its rivals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.base import clone

from model_core import DEdgeReg, DNetReg, EdgeReg, GLSNet
from model_core.data.cohort import read_cohort
from model_core.data.edges import Edges
from model_core.design.columns import ColumnGroups
from model_core.design.scaling import Scaling
from model_core.families import get_family
from tests.support.gaps import with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::model_core.FitWarning")

EDGES, N_TIMES = Edges(6), 12
FAMILIES = ["bernoulli", "gaussian", "poisson"]
METHODS = [
    DNetReg(n_basis=4),
    DNetReg(n_basis=4, slopes="refit"),
    DNetReg(n_basis=4, slopes="penalized"),
    DNetReg(n_basis=4, selection="permutation", n_permutations=99),
    DEdgeReg(n_basis=4),
    EdgeReg(),
    GLSNet(),
]
every_method = pytest.mark.parametrize("method", METHODS, ids=repr)


def networks(eta, family="bernoulli"):
    """`eta` broadcasts to (N, T, E)."""
    distribution, rng = get_family(family), np.random.default_rng(0)
    means = distribution.mean(eta + np.zeros((N_TIMES, EDGES.count)))
    return EDGES.to_matrix(distribution.draw(means, rng).astype(float))


def on_edges(values, *edges):
    return np.asarray(values, dtype=float).reshape(len(values), -1, 1) * np.isin(range(EDGES.count), edges)


def two_sites(n_subjects):
    """Patients are 20% of one site and 80% of the other."""
    site = np.arange(n_subjects) % 2
    return pd.DataFrame({"patient": (np.arange(n_subjects) // 2 % 5 == 0) ^ site, "site": site}, dtype=float)


def contrast(model, **rows):
    """(T, E): the second row less the first, on the link scale."""
    means = EDGES.from_matrix(model.predict(pd.DataFrame(rows)))
    return np.diff(get_family(model.family).link(means), axis=0)[0]


def three_levels(family="bernoulli"):
    rng = np.random.default_rng(1)
    level = rng.choice(3, 240, p=[0.55, 0.3, 0.15])
    site = (level + rng.choice(4, 240, p=[0.5, 0.2, 0.2, 0.1])) % 4
    table = pd.DataFrame({"group": np.array([*"abc"])[level], "site": np.array([*"wxyz"])[site]})
    table["age"] = rng.normal(size=240)
    eta = on_edges(level == 2, 0, 1, 2) * 1.8 + on_edges(table.age, 2, 3) * 0.7 + on_edges(site, 0, 4) * 0.3
    return table, networks(eta - 0.8, family)


@every_method
@pytest.mark.parametrize("family", FAMILIES)
def test_adjusting_removes_the_confounding_of_a_site(method, family):
    table = two_sites(4000)
    Y = networks(on_edges(-0.25 * table.patient + 0.8 * table.site, 0, 1, 2) - 0.3, family)
    model = clone(method).set_params(family=family, covariates=["patient"], adjust=["site"])
    if model.get_params().get("slopes") == "penalized":
        model.set_params(penalty=1e-4)
    model.fit(table, Y)
    # Each bound is over four standard errors.
    assert contrast(model, patient=[0, 1], site=[0, 0])[:, :3].mean() == pytest.approx(-0.25, abs=0.06)
    assert contrast(model, patient=[0, 0], site=[0, 1])[:, :3].mean() == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("method", [DNetReg(n_basis=4), DEdgeReg(n_basis=4)], ids=repr)
def test_a_site_effect_that_changes_in_time_does_not_pass_for_an_effect_and_a_real_one_is_kept(method):
    table, course = two_sites(2000), np.linspace(-0.8, 0.8, N_TIMES)
    Y = networks(on_edges(np.outer(table.site, course), 0) + on_edges(np.outer(table.patient, course), 1))
    model = clone(method).set_params(covariates=["patient"], adjust=["site"]).fit(table, Y)
    trends = np.polyfit(course, contrast(model, patient=[0, 1], site=[0, 0]), 1)[0]
    np.testing.assert_allclose(trends[:2], [0, 1], atol=0.27)  # unadjusted, the first would be 0.6


@pytest.mark.parametrize("family", FAMILIES)
def test_a_site_with_shorter_scans_is_not_confused_with_the_time_course(family):
    table, course = two_sites(2000), np.linspace(-1.5, 1.5, N_TIMES)[:, None]
    Y = networks(course + on_edges(table.site, *range(15)), family)
    Y[table.site == 1, N_TIMES // 2 :] = np.nan
    model = DNetReg(family, n_basis=4, covariates=["patient"], adjust=["site"]).fit(table, Y)
    assert model.n_selected_ == 0
    assert contrast(model, patient=[0, 0], site=[0, 1]).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("gaps", [False, True])
def test_steady_effects_are_those_of_one_glm_on_all_terms(family, gaps):
    table, Y = three_levels(family)
    Y = with_gaps(Y, directed=False) if gaps else Y
    model = DEdgeReg(family, n_basis=1, adjust=["site"]).fit(table, Y)
    design = sm.add_constant(pd.get_dummies(table, drop_first=True, dtype=float)).to_numpy()
    distribution = {"bernoulli": sm.families.Binomial, "gaussian": sm.families.Gaussian}
    for col in 1, 3, 5:
        y, X = Y[:, :, 0, col].ravel(), np.repeat(design, N_TIMES, axis=0)
        glm = sm.GLM(y, X, distribution.get(family, sm.families.Poisson)(), missing="drop").fit()
        np.testing.assert_allclose(
            model.predict(table)[:, 0, 0, col], glm.predict(design), rtol=0.02, atol=0.01
        )


@every_method
@pytest.mark.parametrize("adjust", [None, ["site"]])
def test_levels_are_selected_together_and_no_reference_matters(method, adjust):
    table, Y = three_levels()
    model = clone(method).set_params(covariates=["group", "age"], adjust=adjust)
    first = clone(model).fit(table, Y)
    second = model.set_params(reference={"group": "c"} | ({"site": "z"} if adjust else {})).fit(table, Y)
    np.testing.assert_allclose(second.predict(table), first.predict(table), atol=1e-4)
    selected = getattr(first, "selected_", first.slopes_.any(axis=-1))
    assert selected[0, 0, 1:4].all()
    np.testing.assert_array_equal(selected[0], selected[1])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "method", [DNetReg(n_basis=1, slopes="refit"), GLSNet()], ids=lambda method: type(method).__name__
)
def test_the_ebic_has_the_likelihood_of_the_predictions_and_pays_for_each_level(method, gaps, family):
    table, Y = three_levels(family)
    Y = with_gaps(Y, directed=False) if gaps else Y
    model = clone(method).set_params(family=family, adjust=["site"]).fit(table, Y)
    nll = -model.score(table, Y) * np.isfinite(EDGES.from_matrix(Y)).sum()
    tubes = EDGES.from_matrix(model.slopes_.any(axis=-1)).sum()
    assert model.n_selected_ == tubes >= 8
    parameters = model.rank_ * (6 + isinstance(model, DNetReg)) + tubes
    price = np.log(18 * 240 * N_TIMES) + np.log(18 * 4)
    assert model.ebic_ == pytest.approx(2 * nll + price * parameters, abs=0.05 * price)


def test_the_lasso_of_a_factor_meets_the_conditions_of_a_group_lasso():
    table, Y = three_levels()
    model = DNetReg(n_basis=4, covariates=["group"], slopes="penalized", rank=1, penalty=0.15).fit(table, Y)
    columns = pd.get_dummies(table.group, dtype=float).to_numpy()[:, 1:]
    columns = np.linalg.qr(columns - columns.mean(axis=0))[0] * np.sqrt(239)
    residuals, basis = EDGES.from_matrix(Y - model.predict(table)), model.layout(Y).phi
    norms = np.linalg.norm(np.einsum("il,ihe,hk->elk", columns, residuals, basis), axis=(1, 2))
    shares, selected = norms / (0.15 * 2 * 240 * np.sqrt(2)), EDGES.from_matrix(model.selected_[0])
    assert 0 < selected.sum() < EDGES.count
    np.testing.assert_allclose(shares[selected], 1, atol=1e-3)
    assert shares[~selected].max() < 1


def test_edgereg_tests_a_factor_jointly():
    table, Y = three_levels("gaussian")
    model = EdgeReg("gaussian", covariates=["group"]).fit(table, Y)
    design = sm.add_constant(pd.get_dummies(table.group, drop_first=True, dtype=float))
    np.testing.assert_allclose(model.p_values_[:, 1, 4, 3], sm.OLS(Y[:, 3, 1, 4], design).fit().f_pvalue)


@pytest.mark.parametrize("method", [DNetReg(n_basis=4), DEdgeReg(n_basis=4), GLSNet()], ids=repr)
def test_a_subgroup_that_lacks_a_site_is_refitted_on_the_scale_of_everyone(method):
    table, Y = three_levels("gaussian")
    X = np.column_stack([table.age, pd.get_dummies(table.site, dtype=float).iloc[:, 1:]])
    scaling, groups, rows = Scaling.of(X), ColumnGroups(((0,),), ((1, 2, 3),)), np.flatnonzero(X[:, 3] == 0)
    model = clone(method).set_params(family="gaussian")
    statistics = read_cohort(Y, model.layout(Y)).statistics(scaling.apply(X[rows]), rows)
    refit = clone(model).fit_statistics(statistics, scaling, groups=groups).predictor_.predict(X[rows])
    own = table.iloc[rows]
    alone = model.set_params(covariates=["age"], adjust=["site"]).fit(own, Y[rows]).predict(own)
    assert np.abs(refit - alone).mean() < 0.01
