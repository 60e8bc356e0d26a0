import numpy as np
import pytest

from model_core import AdaptiveDNetReg, simulate
from model_core.data.cohort import read_cohort
from model_core.estimators.losses import subject_losses
from tests.support.gaps import with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
@pytest.mark.parametrize("stretch", [1, 8])
def test_losses_from_projections_are_those_of_the_cells(family, stretch):
    truth = simulate(80, 25, 12, n_basis=4, rank=1, sparsity=0.5, family=family)
    X, Y = truth.X, with_gaps(truth.Y, directed=False)
    model = AdaptiveDNetReg(family, validate=False, n_permutations=19).fit(X, Y)
    predictor = model.predictor_
    assert predictor.dense is not None
    cohort = read_cohort(Y, model.layout(Y))
    eta = predictor.linear_predictor(stretch * X)
    expected = -np.nanmean(predictor.family.log_likelihood(predictor.edges.from_matrix(Y), eta), axis=(1, 2))
    losses = subject_losses(predictor, stretch * X, cohort, np.arange(80))
    np.testing.assert_allclose(losses, expected, rtol=1e-5)
