import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import false_discovery_control
from statsmodels.multivariate.manova import MANOVA

from model_core import FitWarning, InputError, edge_test, simulate
from model_core.inference.edges import edgewise
from model_core.inference.permutations import Blocks, Permutations
from model_core.runtime.threads import limit_threads
from tests.support.gaps import with_gaps


def noise(n_subjects, n_nodes=25, n_times=6):
    """Directed, so that the edges are independent tests."""
    return np.random.default_rng(1).standard_normal((n_subjects, n_times, n_nodes, n_nodes))


def rejection_rate(X, Y, **options):
    """Of the first covariate, at the 10% level."""
    p = edge_test(X, Y, n_basis=4, n_permutations=199, directed=True, **options).p[0]
    return (p[~np.eye(len(p), dtype=bool)] <= 0.1).mean()


NOMINAL = pytest.approx(0.1, abs=0.045)


def test_the_statistic_is_the_more_extreme_of_a_manova_and_a_regression_of_the_mean():
    truth = simulate(40, 4, 12, n_covariates=2, n_basis=5, sparsity=0.3, tubes="random", family="gaussian")
    result, design = edge_test(truth.X, truth.Y, n_basis=5), sm.add_constant(truth.X)
    for a, b in zip(*np.triu_indices(4, 1), strict=True):
        series = truth.Y[:, :, a, b].astype(float)
        table = MANOVA(series @ truth.basis, design).mv_test([("x", np.array([[0, 0, 1]]))])["x"]["stat"]
        p = min(table["Pr > F"]["Pillai's trace"], sm.OLS(series.mean(axis=1), design).fit().pvalues[2])
        assert result.statistic[1, a, b] == pytest.approx(-np.log10(p), rel=1e-3)


def test_p_values_are_the_ranks_of_the_statistic_among_literal_permutations():
    truth = simulate(30, 6, 10, effect=0.4, sparsity=0.2, dependence=0.5)
    upper = (0, *np.triu_indices(6, 1))
    result = edge_test(truth.X, truth.Y, 4, 40, seed=3)
    orderings = Permutations(30, seed=3).batch(0, 40)
    permuted = np.array([edge_test(truth.X[order], truth.Y, 4, 19).statistic[upper] for order in orderings])
    observed = result.statistic[upper]
    np.testing.assert_allclose(result.p[upper], (1 + (permuted >= observed).sum(axis=0)) / 41)
    reached = permuted.max(axis=1)[:, None] >= observed
    np.testing.assert_allclose(result.p_fwer[upper], (1 + reached.sum(axis=0)) / 41)
    np.testing.assert_allclose(result.q[upper], false_discovery_control(result.p[upper]))


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_finds_planted_edges_despite_dependence_and_missing_cells(family, directed):
    truth = simulate(120, 8, 20, rank=1, n_covariates=2, family=family, directed=directed, dependence=0.7)
    marked = edge_test(truth.X, with_gaps(truth.Y, directed), directed=directed).p_fwer <= 0.005
    np.testing.assert_array_equal(marked, truth.support)


@pytest.mark.parametrize("n_subjects", [8, 60])
def test_a_strong_correlated_covariate_does_not_leak(n_subjects):
    confounder, own = np.random.default_rng(0).standard_normal((2, n_subjects))
    X, Y = (
        np.column_stack([confounder + own, confounder]),
        noise(n_subjects) + 3 * confounder[:, None, None, None],
    )
    assert rejection_rate(X, Y) == NOMINAL
    assert n_subjects < 60 or rejection_rate(X[:, 0], Y) > 0.9


def test_cells_that_go_missing_with_the_covariate_do_not_make_an_effect():
    x, other = np.random.default_rng(0).standard_normal((2, 100))
    Y = 5 + noise(100) + 3 * other[:, None, None, None]
    Y[(x > 0) & (other > 0), :4] = np.nan
    assert rejection_rate(np.column_stack([x, other]), Y) < 0.145


def test_permuting_within_sites_removes_a_site_effect():
    site = np.arange(60) % 3
    x, Y = site + np.random.default_rng(0).standard_normal(60), noise(60) + site[:, None, None, None]
    assert rejection_rate(x, Y) > 0.9
    assert rejection_rate(x, Y, blocks=site) == NOMINAL


def test_permuting_whole_families_allows_for_their_likeness():
    family = np.arange(60) // 3
    x, Y = np.random.default_rng(0).standard_normal(20)[family], 0.3 * noise(60) + noise(80)[60:][family]
    assert rejection_rate(x, Y) > 0.5
    assert rejection_rate(x, Y, blocks=Blocks(family, "whole")) == NOMINAL
    with pytest.warns(FitWarning, match="whole blocks"):
        assert rejection_rate(x, Y, blocks=family) == 0


def test_a_term_is_tested_jointly_whatever_its_reference_level():
    indicators, Y = np.eye(3)[np.arange(45) % 3], noise(45)
    assert rejection_rate(indicators[:, 1:], Y, terms=[[0, 1]]) == NOMINAL
    Y[:, :, 0, 1] += indicators[:, 1:2] - indicators[:, 2:]
    first, second = (
        edge_test(X, Y, 4, directed=True, terms=[[0, 1]]) for X in (indicators[:, 1:], indicators[:, :2])
    )
    np.testing.assert_allclose(first.statistic, second.statistic, rtol=1e-3)
    np.testing.assert_array_equal(first.p_fwer[0], first.p_fwer[1])
    assert first.p_fwer[0, 0, 1] < 0.01


def test_edges_that_do_not_vary_between_subjects_get_p_of_one():
    truth = simulate(30, 5, 12, directed=True)
    Y = truth.Y.astype(float)
    Y[:, :, 0, 1], Y[:, :, 0, 2], Y[:, :, 0, 3], Y[:, :, 0, 4] = 0, 1, np.arange(12) % 2, np.nan
    Y[::3, :5, 0, 2] = np.nan
    result = edge_test(truth.X, Y, directed=True)
    assert not result.statistic[0, 0].any()
    assert (result.p[0, 0] == 1).all()
    assert (result.p_fwer[0, 0] == 1).all()


def test_one_binary_network_a_subject_gives_fishers_exact_test():
    group, Y = np.repeat([0, 1], 5), np.zeros((10, 1, 2, 2))
    Y[5:9, 0, 0, 1] = Y[5:9, 0, 1, 0] = 1
    assert edge_test(group, Y, n_permutations=5000).p[0, 0, 1] == pytest.approx(10 / 210, abs=0.01)


@pytest.mark.parametrize(
    ("n_subjects", "n_permutations", "cause"),
    [(2, 100, "too few subjects"), (3, 100, "6 orderings"), (20, 10, "With 10")],
)
def test_a_test_that_cannot_reject_says_so(n_subjects, n_permutations, cause):
    truth = simulate(n_subjects, 4, 12, sparsity=1, effect=5)
    with pytest.warns(FitWarning) as caught:
        result = edge_test(truth.X, truth.Y, n_permutations=n_permutations)
    assert any(cause in str(warning.message) for warning in caught)
    assert result.p.min() > 0.05


def test_threads_batches_and_edge_ranges_do_not_change_the_result(monkeypatch):
    truth = simulate(40, 12, 12, n_covariates=2)
    Y, fractions = with_gaps(truth.Y, directed=False), []
    with limit_threads(1):
        expected = edge_test(truth.X, Y, n_permutations=250)
    for name, value in {"_COHORT_BYTES": 40_000, "_MAX_BATCH": 100, "_CHUNK_VALUES": 1}.items():
        monkeypatch.setattr(edgewise, name, value)
    with limit_threads(3):
        result = edge_test(truth.X, Y, n_permutations=250, progress=lambda share, _: fractions.append(share))
    np.testing.assert_array_equal([result.p, result.p_fwer], [expected.p, expected.p_fwer])
    assert np.diff(fractions).min() > -1e-12
    assert fractions[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    "options", [{"n_permutations": 0}, {"terms": [[0], [0]]}, {"terms": [[2]]}, {"terms": [[]]}, {"seed": -1}]
)
def test_bad_options_are_refused_by_name(options):
    truth = simulate(10, 3, 4)
    with pytest.raises(InputError, match=next(iter(options))):
        edge_test(truth.X, truth.Y, **options)
