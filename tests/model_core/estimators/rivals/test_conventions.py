"""What holds for every comparison method."""

import numpy as np
import pytest
from sklearn.base import clone

from model_core import DEdgeReg, EdgeReg, GLSNet, InputError, simulate
from model_core.data.cohort import read_cohort
from model_core.design.scaling import Scaling
from model_core.results.packing import pack_predictor, unpack_predictor
from model_core.runtime.threads import limit_threads

pytestmark = [
    pytest.mark.parametrize("method", [EdgeReg, DEdgeReg, GLSNet]),
    pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning"),
]


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
@pytest.mark.parametrize("shape", [(2, 2, 1, 1), (3, 4, 5, 2), (5, 3, 4, 0)])
def test_tiny_empty_and_unobserved_edges_give_finite_storable_models(method, family, shape):
    *sizes, n_covariates = shape
    simulation = simulate(*sizes, n_covariates=n_covariates, family=family, directed=True)
    unobserved = simulation.Y.astype(float)
    unobserved[:, :, 0, 1] = np.nan
    for Y in (simulation.Y, np.zeros_like(simulation.Y), unobserved):
        model = clone(method(family, directed=True)).fit(simulation.X, Y)
        stored = unpack_predictor(*pack_predictor(model.predictor_))
        np.testing.assert_array_equal(stored.predict(simulation.X), model.predict(simulation.X))
        assert np.isfinite(model.score(simulation.X, Y))


def test_units_of_a_covariate_and_threads_do_not_change_predictions(method):
    simulation = simulate(100, 20, 12, n_covariates=2)
    with limit_threads(1):
        expected = method().fit(simulation.X, simulation.Y).predict(simulation.X)
    with limit_threads(3):
        np.testing.assert_array_equal(
            method().fit(simulation.X, simulation.Y).predict(simulation.X), expected
        )
    rescaled = simulation.X * [1000, -0.001]
    model = method(standardize=False).fit(rescaled, simulation.Y)
    np.testing.assert_allclose(model.predict(rescaled), expected, atol=1e-3)


def test_a_fit_from_a_cohorts_statistics_equals_the_direct_one(method):
    simulation = simulate(60, 6, 12, family="gaussian", sparsity=0.2)
    X, Y, scaling = simulation.X, simulation.Y, Scaling.of(simulation.X)
    direct = method("gaussian").fit(X, Y)
    statistics = read_cohort(Y, direct.layout(Y)).statistics(scaling.apply(X))
    refitted = clone(direct).fit_statistics(statistics, scaling, start=direct)
    np.testing.assert_allclose(refitted.predict(X), direct.predict(X), atol=1e-2)


def test_progress_rises_to_one(method):
    simulation, fractions = simulate(30, 6, 12), []
    method().fit(simulation.X, simulation.Y, progress=lambda fraction, stage: fractions.append(fraction))
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


def test_networks_with_nothing_observed_are_refused(method):
    with pytest.raises(InputError, match="Every cell"):
        method().fit(np.arange(4), np.full((4, 2, 3, 3), np.nan))
