"""DNetReg reaches the optimum of the paper's objective, judged by code that shares nothing with it."""

import numpy as np
import pytest

from model_core import DNetReg, simulate
from tests.support.algorithm1 import algorithm1
from tests.support.gaps import with_gaps
from tests.support.kkt import Problem, standardized
from tests.support.shared import shared_data

FAMILIES = ["bernoulli", "gaussian", "poisson"]
# In units of the penalty on one edge.
TOLERANCE = 1e-3


def penalized_fit(truth, X, Y, penalty, rank=2):
    options = truth.model_options
    model = DNetReg(rank=rank, penalty=penalty, slopes="penalized", **options).fit(X, Y, truth.times)
    return model, Problem(standardized(X), Y, truth.basis, penalty, options["family"], options["directed"])


def factors_of(model):
    factors = model.factors_
    return factors.weights, factors.sources, factors.targets, factors.time


def mixed_fit(family, directed, gaps):
    """Uneven times, and three correlated covariates on their own scales, one of them binary."""
    options = {"family": family, "directed": directed, "times": np.linspace(0, 1, 14) ** 1.3}
    truth = simulate(
        60, 9, 14, sparsity=0.15, n_covariates=3, n_basis=5, tubes="random", effect=0.5, **options
    )
    first, second, third = truth.X.T
    X = np.column_stack([40 + 10 * first, first + 2 * second, third > 0.3])
    Y = with_gaps(truth.Y, directed) if gaps else truth.Y
    return penalized_fit(truth, X, Y, penalty=0.3 if directed else 0.15)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_penalized_fit_meets_the_kkt_conditions(family, directed, gaps):
    model, problem = mixed_fit(family, directed, gaps)
    assert 0 < model.n_selected_ < 3 * len(problem.rows)
    violations = problem.violations(factors_of(model), model.slopes_)
    assert violations.worst < TOLERANCE, violations


def test_the_kkt_check_notices_each_kind_of_wrong_fit():
    model, problem = mixed_fit("bernoulli", directed=True, gaps=True)
    factors, slopes = factors_of(model), model.slopes_
    norms = np.linalg.norm(slopes, axis=-1, keepdims=True)
    assert problem.violations(factors, 1.02 * slopes).selected > 5 * TOLERANCE
    assert problem.violations(factors, slopes * (norms < norms.max())).unselected > 5 * TOLERANCE
    assert problem.violations((1.01 * factors[0], *factors[1:]), slopes).baseline > 5 * TOLERANCE


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_is_that_of_the_literal_algorithm(family):
    truth = simulate(20, 12, 6, sparsity=0.15, n_covariates=2, n_basis=2, family=family, effect=0.5)
    model, problem = penalized_fit(truth, truth.X, truth.Y, penalty=0.2)
    oracle = algorithm1(problem, rank=2, tolerance=1e-11)
    optimum = problem.objective(oracle.baseline, oracle.slopes)
    assert problem.objective(model.baseline_, model.slopes_) == pytest.approx(optimum, rel=1e-7)
    np.testing.assert_array_equal(model.slopes_.any(axis=-1), oracle.slopes.any(axis=-1))
    np.testing.assert_allclose(model.slopes_, oracle.slopes, atol=2e-3)
    np.testing.assert_allclose(
        problem.on_edges(model.baseline_), problem.on_edges(oracle.baseline), atol=1e-2
    )


def test_the_authors_run_is_matched_in_its_edges_and_bettered_in_its_objective():
    run, penalty = np.load(shared_data("authors-run") / "run.npz"), 0.533333
    X, Y, theirs = run["x"][:, None], run["networks"], run["slopes_penalized"][None]
    basis = {"knots": [0.1, 0.3, 0.5, 0.7, 0.9], "basis_intercept": False}
    model = DNetReg(rank=2, penalty=penalty, slopes="penalized", **basis).fit(X, Y)
    problem = Problem(X, Y, run["basis"], penalty)
    assert problem.objective(run["baseline"], theirs) == pytest.approx(80064.955, abs=0.002)
    assert problem.objective(model.baseline_, model.slopes_) <= 80061.70
    assert model.n_selected_ == 65
    np.testing.assert_array_equal(
        *(problem.on_edges(slopes).any(axis=-1) for slopes in (model.slopes_, theirs))
    )
