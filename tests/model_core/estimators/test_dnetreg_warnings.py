"""Awkward data give a finite fit that says what is wrong."""

import warnings

import numpy as np
import pytest

from model_core import DNetReg, FitWarning, simulate
from model_core.solver import solution

MODES = ["pooled", "refit", "penalized"]


def fit_with_warning(text, X, Y, times=None, **options):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        model = DNetReg(**{"n_basis": 5} | options).fit(X, Y, times)
    assert {warning.category for warning in raised} == {FitWarning}
    assert [str(warning.message) for warning in raised] == model.warnings_
    assert any(text in message for message in model.warnings_), model.warnings_
    assert np.isfinite([model.ebic_, model.score(X, Y)]).all()
    assert np.isfinite(model.predict(X)).all()
    return model


@pytest.fixture
def drawn():
    return simulate(40, 10, 20, n_basis=5, sparsity=0.1)


@pytest.mark.parametrize("slopes", ["pooled", "refit"])
def test_separation(drawn, slopes):
    drawn.Y[:, :, 0, 1] = drawn.Y[:, :, 1, 0] = drawn.X > 0
    model = fit_with_warning("separation", drawn.X, drawn.Y, slopes=slopes)
    low, high = model.predict([[-1.5], [1.5]])[:, :, 0, 1]
    assert low.max() < 0.1 < 0.9 < high.min()
    others = drawn.support & model.selected_
    others[:, 0, 1] = others[:, 1, 0] = False
    assert model.slopes_[others].mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("slopes", MODES)
@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_node_without_edges(drawn, slopes, family):
    drawn.Y[:, :, 3] = drawn.Y[:, :, :, 3] = 0
    model = fit_with_warning("9 of 45 edges never vary", drawn.X, drawn.Y, slopes=slopes, family=family)
    assert model.predict(drawn.X)[:, :, 3].mean() < 0.02


@pytest.mark.parametrize("slopes", MODES)
@pytest.mark.parametrize("value", [0, 1])
def test_networks_that_never_vary(drawn, slopes, value):
    model = fit_with_warning("45 of 45 edges", drawn.X, np.full_like(drawn.Y, value), slopes=slopes)
    np.testing.assert_allclose(model.predict(drawn.X)[:, :, 0, 1], value, atol=0.01)


def test_a_diverging_baseline_keeps_the_ridge_and_says_so(drawn):
    assert DNetReg(n_basis=5, slopes="penalized").fit(drawn.X, drawn.Y).ridge_ == 0
    assert fit_with_warning("ridge", drawn.X, np.zeros_like(drawn.Y), slopes="penalized").ridge_ > 0


def test_a_node_that_is_never_observed(drawn):
    Y = drawn.Y.astype(float)
    Y[:, :, 3] = Y[:, :, :, 3] = np.nan
    fit_with_warning("no observation of 9 edges", drawn.X, Y)


@pytest.mark.parametrize("slopes", MODES)
def test_no_effect(drawn, slopes):
    unrelated = np.random.default_rng(5).normal(size=40)
    assert not fit_with_warning("No edge was selected", unrelated, drawn.Y, slopes=slopes).slopes_.any()


@pytest.mark.parametrize("slopes", MODES)
def test_one_time(drawn, slopes):
    model = fit_with_warning("only 1 distinct time", drawn.X, drawn.Y[:, :1], slopes=slopes)
    assert model.baseline_.shape == (10, 10, 1)


def test_times_that_leave_a_gap(drawn):
    fit_with_warning("span no observed time", drawn.X, drawn.Y, np.linspace(0, 0.3, 20), n_basis=8)


@pytest.mark.parametrize("slopes", MODES)
def test_two_subjects(drawn, slopes):
    fit_with_warning("only 2 subjects", drawn.X[:2], drawn.Y[:2], slopes=slopes)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"rank": [1, 2]}, "still falling at rank 2"),
        ({"rank": [4, 5]}, "lower edge of the grid"),
        ({"penalty": [0.001, 0.05]}, "penalty, 0.05, is at the edge"),
    ],
)
def test_a_choice_on_the_edge_of_its_grid(drawn, options, text):
    fit_with_warning(text, drawn.X, drawn.Y, **options)


def test_running_out_of_iterations(drawn, monkeypatch):
    monkeypatch.setattr(solution, "_MAX_ITERATIONS", 1)
    assert not fit_with_warning("had not converged", drawn.X, drawn.Y, rank=6).converged_


def test_dependent_windows_name_the_adaptive_method():
    drawn = simulate(60, 10, 40, n_basis=5, sparsity=0.1, dependence=0.9)
    model = fit_with_warning("windows are dependent", drawn.X, drawn.Y)
    assert 'AdaptiveDNetReg (method="adaptive")' in model.warnings_[-1]


def test_small_effects_on_many_edges_name_the_adaptive_method():
    drawn = simulate(60, 20, 20, n_basis=5, sparsity=0.9, effect=0.15)
    fit_with_warning("small effects on many edges", drawn.X, drawn.Y)


def test_a_rank_at_the_limit_of_the_search_names_the_adaptive_method():
    drawn = simulate(100, 40, 4, n_basis=2, rank=30, family="gaussian")
    fit_with_warning("needs a higher rank", drawn.X, drawn.Y, family="gaussian", n_basis=2)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_data_from_the_model_raise_no_doubt(family):
    drawn = simulate(100, 20, 30, n_basis=5, n_covariates=2, family=family)
    assert DNetReg(**drawn.model_options).fit(drawn.X, drawn.Y).warnings_ == []
