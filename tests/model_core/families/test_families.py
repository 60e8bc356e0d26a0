"""A family is one class: this file brings its own, and every method fits it."""

import math
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from scipy.stats import binom

from model_core import DEdgeReg, DNetReg, EdgeReg, GLSNet, InputError, simulate
from model_core.families import FAMILIES, Family, get_family, register_family
from model_core.solver.cumulants import moments

pytestmark = pytest.mark.filterwarnings("ignore::model_core.FitWarning")

TRIALS = 4


class Binomial(Family):
    name, link_name, values, mean_range = "binomial", "logit", "whole numbers from 0 to 4", (0.0, TRIALS)

    def mean(self, eta):
        return TRIALS * expit(eta)

    def link(self, mean):
        return logit(mean / TRIALS)

    def variance(self, mean):
        return mean * (1 - mean / TRIALS)

    def log_likelihood(self, y, eta, dispersion=1.0):
        return binom.logpmf(y, TRIALS, expit(eta))

    def allows(self, y):
        return np.isin(y, range(TRIALS + 1))

    def draw(self, levels, rng):
        return rng.binomial(TRIALS, levels / TRIALS)

    @staticmethod
    def cumulant_loop(eta, weights, mean, variance):
        total = 0.0
        for c in range(len(eta)):
            chance = 1 / (1 + np.exp(-eta[c]))
            total += weights[c] * TRIALS * np.logaddexp(0.0, eta[c])
            mean[c] = weights[c] * TRIALS * chance
            variance[c] = mean[c] * (1 - chance)
        return total

    @staticmethod
    def constant_loop(values):
        total = 0.0
        for y in values:
            if not 0 <= y <= TRIALS or y != np.floor(y):
                return np.nan
            total += math.lgamma(y + 1) + math.lgamma(TRIALS - y + 1) - math.lgamma(TRIALS + 1)
        return total


@pytest.fixture
def binomial():
    register_family(Binomial())
    yield simulate(100, 10, 12, family="binomial", n_basis=4, sparsity=0.15)
    del FAMILIES["binomial"]


def test_dnetreg_fits_a_registered_family(binomial):
    X, Y = binomial.X, binomial.Y
    model = DNetReg("binomial", n_basis=4, slopes="refit").fit(X, Y)
    np.testing.assert_array_equal(model.selected_, binomial.support)
    row, col = np.argwhere(model.selected_[0])[0]
    y, offset = Y[:, :, row, col].ravel(), np.tile(binomial.basis @ model.baseline_[row, col], len(X))
    glm = sm.GLM(np.c_[y, TRIALS - y], np.kron(X, binomial.basis), sm.families.Binomial(), offset=offset)
    np.testing.assert_allclose(model.slopes_[0, row, col], glm.fit().params, atol=1e-3)
    best = min(model.tuning_path_, key=lambda candidate: candidate["ebic"])
    assert best["nll"] == pytest.approx(-model.score(X, Y) * 100 * 12 * 45)
    with pytest.raises(InputError, match="binomial edges are whole numbers from 0 to 4"):
        model.fit(X, Y + 1)


@pytest.mark.parametrize("method", [EdgeReg, DEdgeReg, GLSNet])
def test_the_rivals_fit_a_registered_family(binomial, method):
    steady = simulate(400, 10, 4, family="binomial", n_basis=1, sparsity=0.15)
    predicted = method("binomial").fit(steady.X, steady.Y).predict(steady.X)
    assert np.abs(predicted - steady.mean()).mean() < 0.1


def test_a_name_is_registered_once_and_an_unknown_one_is_refused():
    with pytest.raises(InputError, match="already a family named 'poisson'"):
        register_family(get_family("poisson"))
    with pytest.raises(InputError, match="family must be one of bernoulli, gaussian, poisson"):
        simulate(family="binomial")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_compiled_loop_agrees_with_its_methods(name):
    family, eta = get_family(name), np.linspace(-6, 6, 50)
    total, mean, variance = moments(family, eta, np.full(50, 2.0))
    assert total == pytest.approx(2 * family.cumulant(eta).sum())
    np.testing.assert_allclose([mean, variance], [2 * family.mean(eta), 2 * family.variance(mean / 2)])


def test_families_load_without_numba_and_their_loops_come_from_the_disk_cache():
    moments(get_family("bernoulli"), np.zeros(1), np.ones(1))
    script = """
import sys
from model_core.families import get_family
assert "numba" not in sys.modules
from model_core.runtime.callbacks import _compiled
assert _compiled(get_family("bernoulli").cumulant_loop).cache_hits == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
