import numpy as np
import pytest
import statsmodels.api as sm

from benchmarks.validity.null_studies import NullStudy
from model_core import FitWarning, InputError, edge_test, simulate
from model_core.inference.edges import edgewise
from model_core.inference.edges.flips import SignFlips
from model_core.inference.edges.sample import Sample
from model_core.inference.permutations import Blocks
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


@pytest.mark.parametrize("count", [40, 127, 300])
def test_the_fast_transform_adds_rows_under_literal_flips_of_whole_units(count):
    units = np.repeat(np.arange(20), [1, 2] * 10)
    flips = SignFlips(Sample(30, Blocks(units=units)), count, seed=3)
    signs, values = flips.sums(np.eye(30)), np.random.default_rng(0).normal(size=(3, 5, 30))
    assert np.unique(signs).tolist() == [-1, 1]
    assert (signs[0] == 1).all()
    assert len(np.unique(signs, axis=0)) == count + 1
    np.testing.assert_array_equal(signs[:, 1::3], signs[:, 2::3])
    np.testing.assert_allclose(flips.sums(values[0].T), signs @ values[0].T, atol=1e-4)
    literal = (np.einsum("bi,edi,eki->bedk", signs, values[:, :2], values[:, 2:]) ** 2).sum(axis=(2, 3))
    by_row = np.ascontiguousarray(values.transpose(1, 2, 0), dtype=np.float32)
    found = flips.squares(by_row[:2], by_row[2:], np.ones(count + 1))
    np.testing.assert_allclose(found, literal, rtol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_p_values_agree_with_a_robust_regression_in_a_large_sample(family):
    truth = simulate(1500, 6, 1, n_covariates=2, n_basis=1, rank=1, effect=0.1, sparsity=0.4, family=family)
    model = sm.families.Binomial() if family == "bernoulli" else sm.families.Gaussian()
    found, upper = edge_test(truth.X, truth.Y, n_permutations=4095).p[1], np.triu_indices(6, 1)
    expected = [
        sm.GLM(cells, sm.add_constant(truth.X), model).fit(cov_type="HC0").pvalues[2]
        for cells in truth.Y[:, 0, *upper].T.astype(float)
    ]
    assert min(expected) < 0.05 < max(expected)
    np.testing.assert_allclose(found[upper], expected, atol=0.04)


@pytest.mark.parametrize(
    "trouble", ["patients 1.5 times as noisy", "age x sex, both additive", "age squared, age linear"]
)
def test_studies_that_fool_a_permutation_of_labels_seldom_mark_an_edge(trouble):
    """A rate of 6% passes 999 times in 1,000, and one of 35% fails nearly always."""
    draws = (NullStudy(trouble, "sites")(np.random.default_rng(seed)) for seed in range(50))
    tests = (edge_test(X, Y, n_permutations=99, **options) for X, Y, options in draws)
    assert sum(test.p_fwer.min() <= 0.05 for test in tests) <= 9


def test_q_finds_a_lone_strong_edge_among_thousands():
    x, Y = np.random.default_rng(0).normal(size=80), noise(80, n_nodes=60, n_times=2)
    Y[:, :, 0, 1] += x[:, None]
    result = edge_test(x, Y, directed=True)
    assert result.q[0, 0, 1] <= 0.05
    assert (result.q <= 0.05).sum() <= 3
    assert (result.q >= result.p).all()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_an_effect_that_is_steady_on_the_link_scale_does_not_vary_with_the_baseline(family):
    random, times = np.random.default_rng(0), np.linspace(-1, 1, 24)
    x = random.normal(size=200)
    eta = np.tile((x[:, None] + 1.5 * times - 1.5)[..., None, None], (1, 1, 6, 6))
    eta[:, :, 0, 1] += x[:, None] * times
    Y = random.poisson(np.exp(eta)) if family == "poisson" else random.logistic(size=eta.shape) < eta
    result = edge_test(x, Y, directed=True, family=family)
    assert (result.p_fwer <= 0.005).sum() == 30
    assert np.argwhere(result.p_varying[0] <= 0.005).tolist() == [[0, 1]]


def test_each_level_has_its_own_p_against_the_reference():
    dose, Y = np.array(["none", "low", "high"])[np.arange(90) % 3], noise(90, n_nodes=5)
    Y[dose == "high", :, 0, 1] += 1
    result = edge_test({"dose": dose}, Y, directed=True, reference={"dose": "none"})
    assert result.columns == ["dose=high", "dose=low"]
    assert result.p_fwer[:, 0, 1].max() <= 0.005
    assert result.p_level_fwer[0, 0, 1] <= 0.005 < result.p_level_fwer[1, 0, 1]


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


@pytest.mark.parametrize(
    ("n_subjects", "n_permutations", "cause"),
    [(2, 100, "too few subjects"), (3, 100, "3 independent units"), (20, 10, "With 10")],
)
def test_a_test_that_cannot_reject_says_so(n_subjects, n_permutations, cause):
    truth = simulate(n_subjects, 4, 12, sparsity=1, effect=5)
    with pytest.warns(FitWarning) as caught:
        result = edge_test(truth.X, truth.Y, n_permutations=n_permutations)
    assert any(cause in str(warning.message) for warning in caught)
    assert result.p.min() > 0.05


def test_threads_and_edge_ranges_do_not_change_the_result(monkeypatch):
    truth = simulate(40, 12, 12, n_covariates=2)
    Y, fractions = with_gaps(truth.Y, directed=False), []
    with limit_threads(1):
        expected = edge_test(truth.X, Y, n_permutations=250)
    for name, value in {"_COHORT_BYTES": 40_000, "_CHUNK_VALUES": 1}.items():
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
