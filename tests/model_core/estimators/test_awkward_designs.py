"""No design ends in a library's exception, a NaN or absurd coefficients."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.base import clone

from model_core import AdaptiveDNetReg, DEdgeReg, DNetReg, EdgeReg, GLSNet
from model_core.data.edges import Edges

pytestmark = pytest.mark.filterwarnings("ignore::model_core.FitWarning")

METHODS = [
    DNetReg(n_basis=5),
    DNetReg(n_basis=5, slopes="refit"),
    DNetReg(n_basis=5, slopes="penalized"),
    DNetReg(n_basis=5, slopes="refit", rank=2, penalty=0),
    DNetReg(n_basis=5, selection="permutation", n_permutations=39),
    AdaptiveDNetReg(),
    DEdgeReg(n_basis=5),
    EdgeReg(),
    GLSNet(),
]
# A standard deviation, on the link scale. A ridge holds the rivals' separated edges below about this.
ABSURD = 60


def awkward_study(seed, family):
    """Tiny sites that never or always have an edge, sparse edges, heavy tails and short scans."""
    rng, edges = np.random.default_rng(seed), Edges(6)
    site = np.repeat(np.arange(4), [rng.integers(1, 4), rng.integers(2, 9), 20, rng.integers(20, 60)])
    table = pd.DataFrame(
        {"motion": np.exp(2 * rng.normal(size=len(site))), "age": rng.normal(size=len(site))}
    )
    table["site"] = np.array([*"abcd"])[site]
    eta = rng.normal(-2, 3, edges.count) + rng.choice([0, 0, 1, -20, 8], (4, edges.count))[site]
    eta += np.outer(table.age, rng.choice([0, 0, 1, 30], edges.count)) + rng.normal(size=eta.shape)
    eta = np.repeat(eta[:, None], 10, axis=1)
    if family == "gaussian":
        Y = eta + rng.standard_cauchy(eta.shape)
    else:
        Y = (
            rng.poisson(np.exp(np.minimum(eta, 6)))
            if family == "poisson"
            else rng.random(eta.shape) < expit(eta)
        )
    Y = Y.astype(float)
    if rng.random() < 0.4:
        Y[site == 1, 5:], Y[site == 0, :, :5] = np.nan, np.nan
    return table, edges.to_matrix(Y)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(["bernoulli", "poisson", "gaussian"]),
    site=st.sampled_from(["indicators", "factor", "adjusted"]),
)
def test_a_fit_is_finite_and_bounded(method, seed, family, site):
    table, Y = awkward_study(seed, family)
    X = pd.get_dummies(table, drop_first=True, dtype=float) if site == "indicators" else table
    model = clone(method).set_params(family=family, adjust=["site", "motion"] if site == "adjusted" else None)
    model.fit(X, Y)
    assert np.isfinite(model.predict(X)).all()
    assert np.isfinite(model.score(X, Y))
    limit = ABSURD * (np.nanstd(Y) if family == "gaussian" else 1)
    assert np.abs(model.predictor_.slope_tubes()).max() < limit


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(["bernoulli", "poisson", "gaussian"]),
    blocks=st.sampled_from([None, "site"]),
)
def test_tests_estimates_bands_and_scores_are_finite(seed, family, blocks):
    table, Y = awkward_study(seed, family)
    model = AdaptiveDNetReg(family, n_permutations=39, validate=False).fit(
        table, Y, blocks=blocks, edge_test=True
    )
    model._as_record().check()
    assert np.isfinite(model.edges()[["estimate", "statistic", "p_fwer", "p_varying", "p_level"]]).all(
        axis=None
    )
    assert np.isfinite(model.predict_interval(table[-3:])).all()
    assert np.isfinite(model.evaluate(table[-3:], Y[-3:]).deviation).all()


@pytest.mark.parametrize("slopes", ["pooled", "refit"])
def test_the_slope_of_a_separated_site_does_not_stand_in_for_the_baseline(slopes):
    """With the site out of the way its slope moves only the others, whom a baseline of rank 1 fits badly."""
    rng, edges, small = np.random.default_rng(0), Edges(8), np.arange(600) < 10
    chances = np.tile(np.where(np.arange(edges.count) % 5 == 0, 0.8, 0.05), (600, 12, 1))
    chances[small, :, ::5] = 0
    Y = edges.to_matrix(rng.random(chances.shape) < chances)
    model = DNetReg(rank=1, n_basis=4, slopes=slopes).fit(small.astype(float), Y)
    assert model.n_selected_ > 0
    assert np.abs(model.slopes_).max() < 15
