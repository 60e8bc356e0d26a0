"""The edge table's estimate and interval, against statsmodels and against the truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.base import clone

from model_core import AdaptiveDNetReg, Blocks, DEdgeReg, DNetReg

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")

FAMILIES = {
    "bernoulli": sm.families.Binomial,
    "poisson": sm.families.Poisson,
    "gaussian": sm.families.Gaussian,
}


def networks(family, eta, random, n_times=12, n_nodes=4):
    """Directed, with one linear predictor for each subject and a lasting departure on each edge."""
    eta = np.asarray(eta)[:, None, None, None] + 0.4 * random.normal(size=(len(eta), 1, n_nodes, n_nodes))
    eta = np.repeat(eta, n_times, axis=1)
    draw = {
        "bernoulli": lambda: random.binomial(1, expit(eta)),
        "poisson": lambda: random.poisson(np.exp(eta)),
    }
    return draw.get(family, lambda: random.normal(eta))().astype(float)


@pytest.mark.parametrize("related", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_they_are_those_of_a_glm_of_the_subjects_means_with_sandwich_errors(family, related):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"age": random.normal(12, 3, 400), "dose": random.choice(list("abc"), 400)})
    X = X.assign(motion=X.age / 3 + random.normal(size=400), unit=np.arange(400) // (1 + related))
    Y = networks(family, 0.1 * X.age + 0.5 * (X.dose == "c") - 0.4 * X.motion, random)
    if related:
        Y[1::2] = Y[::2]
    Y[:100, :4] = np.nan
    model = DEdgeReg(family, True, covariates=["age", "dose"], adjust=["motion"], n_basis=4)
    table = model.fit(X, Y, blocks=Blocks(units="unit")).edges()
    found = table.query("source == 'node_1' and target == 'node_3'").set_index("column")

    data = X.assign(mean=np.nanmean(Y[:, :, 0, 2], axis=1), age=X.age / X.age.std())
    counts = np.isfinite(Y[:, :, 0, 2]).sum(axis=1)
    glm = smf.glm("mean ~ age + dose + motion", data, family=FAMILIES[family](), var_weights=counts)
    with warnings.catch_warnings(action="ignore", category=sm.tools.sm_exceptions.SpecificationWarning):
        expected = glm.fit(cov_type="cluster", cov_kwds={"groups": X.unit})
    names = {"age": "age", "dose=b": "dose[T.b]", "dose=c": "dose[T.c]"}
    found, theirs = found.loc[list(names)], list(names.values())
    np.testing.assert_allclose(found.estimate, expected.params[theirs], atol=2e-3)
    np.testing.assert_allclose((found.upper - found.lower) / 2, 1.96 * expected.bse[theirs], rtol=0.03)


def test_intervals_cover_in_a_small_study_with_a_rare_and_noisier_level():
    random, patient, shares = np.random.default_rng(0), np.arange(30) < 6, []
    for _ in range(3):
        Y = random.normal(size=(30, 1, 30, 30)) * np.where(patient, 1.5, 1)[:, None, None, None]
        table = DEdgeReg("gaussian", True).fit({"patient": patient}, Y + patient[:, None, None, None]).edges()
        shares.append(((table.lower < 1) & (table.upper > 1)).mean())
    assert np.mean(shares) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(
    "method", [DNetReg(rank=1, penalty=0), DEdgeReg(), AdaptiveDNetReg(validate=False)], ids=repr
)
def test_blocks_remove_a_site_that_reverses_the_effect(method):
    random, site = np.random.default_rng(0), np.arange(400) % 2
    patient = random.random(400) < np.where(site, 0.8, 0.2)
    X = pd.DataFrame({"patient": patient, "site": site.astype(str)})
    Y = networks("gaussian", 0.8 * site - 0.25 * patient, random)
    model = clone(method).set_params(family="gaussian", directed=True, covariates=["patient"])
    assert model.fit(X, Y).edges().estimate.mean() > 0.1
    assert model.fit(X, Y, blocks="site").edges().estimate.mean() == pytest.approx(-0.25, abs=0.05)
    assert model.slopes_.sum() < 0


def test_an_estimate_is_adjusted_and_signed_whatever_was_selected():
    random = np.random.default_rng(0)
    motion, own = random.normal(size=(2, 500))
    X = pd.DataFrame({"age": 0.7 * motion + 0.71 * own, "motion": motion})
    Y = networks("gaussian", -0.3 * X.age - 0.1 * motion, random)
    table = (
        DNetReg("gaussian", True, rank=1, penalty=1e6)
        .fit(X, Y, edge_test=True)
        .edges()
        .query("column == 'age'")
    )
    assert not table.selected.any()
    assert table.estimate.mean() == pytest.approx(-0.3 * X.age.std(), abs=0.035)


def test_only_an_effect_that_varies_has_a_peak():
    random = np.random.default_rng(0)
    x = random.normal(size=150)
    Y = networks("gaussian", 0.3 * x, random, n_times=20)
    Y[:, :, 0, 1] += x[:, None] * np.sin(np.linspace(0, np.pi, 20))
    table = DEdgeReg("gaussian", True).fit(x, Y, edge_test=True).edges()
    varying, steady = table.iloc[0], table[table.p_varying > 0.05]
    assert (varying.source, varying.target) == ("node_1", "node_2")
    assert varying.peak_time == pytest.approx(0.5, abs=0.25)
    assert len(steady) >= 10
    assert steady.peak_time.isna().all()
    assert steady.peak_effect.mean() == pytest.approx(0.3 * x.std(), abs=0.05)
