import numpy as np
import pytest
import statsmodels.api as sm

from model_core import FitWarning, GLSNet, InputError, simulate
from model_core.data.edges import Edges
from tests.support.gaps import with_gaps
from tests.support.kkt import MEAN, standardized


def static_cohort(rank, family="gaussian", directed=False, n_subjects=600, n_nodes=16):
    """Components of equal size and alternating sign, and two covariates that act on 12 edges each."""
    rng, edges = np.random.default_rng(0), Edges(n_nodes, directed)
    sources, targets = np.linalg.qr(rng.standard_normal((2, n_nodes, rank)))[0]
    intercepts = edges.from_matrix(
        sources * 6 * (-1) ** np.arange(rank) @ (targets if directed else sources).T
    )
    slopes = rng.permuted(np.tile(np.arange(edges.count) < 12, (2, 1)), axis=1)
    X = standardized(rng.standard_normal((n_subjects, 2)))
    means = MEAN[family](intercepts + X @ slopes)
    draw = {"bernoulli": lambda p: rng.binomial(1, p), "gaussian": rng.normal, "poisson": rng.poisson}[family]
    return X, edges.to_matrix(draw(means))[:, None], edges.to_matrix(intercepts), edges.to_matrix(slopes)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_recovers_rank_and_support_despite_missing_cells(family, directed):
    X, Y, intercepts, support = static_cohort(2, family, directed)
    model = GLSNet(family, directed).fit(X, with_gaps(Y, directed))
    assert model.rank_ == 2
    assert model.converged_
    np.testing.assert_array_equal(model.slopes_[..., 0] != 0, support)
    assert np.abs(model.baseline_[..., 0] - intercepts).mean() < 0.1
    assert model.ebic_ == min(row["ebic"] for row in model.tuning_path_)


def test_the_reported_likelihood_is_that_of_the_predictions():
    simulation = simulate(100, 10, 3, n_basis=1, family="poisson")
    Y = with_gaps(simulation.Y, directed=False)
    model = GLSNet("poisson", rank=2).fit(simulation.X, Y)
    n_cells = np.isfinite(Y[:, :, *np.triu_indices(10, 1)]).sum()
    assert model.tuning_path_[0]["nll"] == pytest.approx(-model.score(simulation.X, Y) * n_cells)


def test_with_full_rank_and_no_sparsity_each_edge_is_a_plain_regression():
    simulation = simulate(400, 4, 1, rank=1, n_basis=1, directed=True)
    model = GLSNet(directed=True, rank=4, sparsity=1).fit(simulation.X, simulation.Y)
    for a, b in np.argwhere(~np.eye(4, dtype=bool)):
        expected = sm.Logit(simulation.Y[:, 0, a, b], sm.add_constant(simulation.X)).fit(disp=False).params
        np.testing.assert_allclose([model.baseline_[a, b, 0], model.slopes_[0, a, b, 0]], expected, atol=0.01)


def test_a_given_sparsity_is_kept_and_a_grid_is_searched():
    X, Y, *_ = static_cohort(2)
    assert GLSNet("gaussian", rank=2, sparsity=0.4).fit(X, Y).n_selected_ == 96
    model = GLSNet("gaussian", rank=[1, 2, 3], sparsity=[0.05, 0.1, 0.4]).fit(X, Y)
    assert (model.rank_, model.sparsity_, len(model.tuning_path_)) == (2, 0.1, 9)


def test_of_two_correlated_covariates_the_one_that_acts_is_kept():
    simulation = simulate(500, 10, 1, sparsity=0.2, n_basis=1, family="gaussian")
    echo = simulation.X + 0.5 * np.random.default_rng(0).standard_normal((500, 1))
    model = GLSNet("gaussian").fit(np.hstack([simulation.X, echo]), simulation.Y)
    np.testing.assert_array_equal(model.slopes_[0, :, :, 0] != 0, simulation.support[0])
    assert not model.slopes_[1].any()


def test_a_choice_at_the_end_of_the_grid_is_a_warning():
    X, Y, *_ = static_cohort(4)
    with pytest.warns(FitWarning, match="largest tried"):
        GLSNet("gaussian", rank=[1, 2]).fit(X, Y)


@pytest.mark.parametrize("options", [{"rank": 0}, {"rank": 1.5}, {"rank": []}, {"rank": 6}, {"sparsity": 2}])
def test_bad_options_are_refused(options):
    simulation = simulate(10, 5, 1)
    with pytest.raises(InputError, match=next(iter(options))):
        GLSNet(**options).fit(simulation.X, simulation.Y)
