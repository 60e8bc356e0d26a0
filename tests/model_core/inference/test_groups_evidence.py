import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from model_core.data.edges import Edges
from model_core.inference.groups.evidence import rank_distances, weigh_edges, weigh_subgraphs
from model_core.inference.groups.rules import resolution_warnings, subgraph_edges


def null_distances(n_splits, scales, selected=1.0, seed=0):
    """Norms of tubes of noise, (splits, 1, edges), of which a share are zero."""
    random = np.random.default_rng(seed)
    shape = n_splits, 1, len(scales)
    return (scales * np.sqrt(random.chisquare(10, shape)) * (random.random(shape) < selected)).astype("f4")


def weigh(splits, level=0.95):
    ranks = rank_distances(splits[0], lambda: splits[1:])
    return weigh_edges(splits[0], splits[1:].mean(axis=0), ranks, level)


def test_the_statistics_are_the_papers():
    splits = null_distances(101, np.ones(200), selected=0.7)
    observed, permuted = splits[0], splits[1:]
    result = weigh(splits)
    np.testing.assert_array_equal(result.significant, (observed > permuted).sum(axis=0) >= 95)
    np.testing.assert_array_equal(weigh(splits, 0.7).significant, (observed > permuted).sum(axis=0) >= 70)
    np.testing.assert_allclose(result.p, (1 + (permuted >= observed).sum(axis=0)) / 101)
    assert result.significant.any()
    assert (result.p_fwer >= result.p).all()
    assert (result.p_fwer[observed == 0] == 1).all()


def test_q_is_benjamini_hochberg_on_the_ranks_among_all_edges():
    splits = null_distances(101, np.ones(500)).astype(float)
    splits[0, 0, :5] = 7
    scores = (splits[:, 0] - splits[:, 0].mean(axis=0)) / splits[:, 0].std(axis=0)
    pooled = [(scores >= own).mean() for own in scores[0]]
    result = weigh(splits.astype("f4"))
    expected = np.maximum(multipletests(pooled, method="fdr_bh")[1], result.p[0])
    np.testing.assert_allclose(result.q[0], expected, atol=2e-3)
    assert (result.q[0, :5] <= 0.05).all()


def test_no_split_is_favoured_as_the_observed_one():
    """If each split in turn is called observed, the smallest family-wise p takes each value once."""
    splits = null_distances(20, np.geomspace(0.1, 10, 50), selected=np.linspace(0.05, 1, 50))
    smallest = [weigh(np.roll(splits, turn, axis=0)).p_fwer.min() for turn in range(20)]
    np.testing.assert_allclose(sorted(smallest), np.arange(1, 21) / 20)


def test_noisy_edges_do_not_drown_a_quiet_one():
    splits = null_distances(200, np.r_[0.01, np.ones(300)])
    splits[0, 0, 0] = 0.1
    assert splits[0, 0, 0] < splits[:, 0, 1:].min()
    assert weigh(splits).p_fwer[0, 0] == 1 / 200


def test_edges_selected_once_by_chance_do_not_drown_a_real_difference():
    splits = null_distances(100, np.ones(600), selected=np.r_[np.ones(20), np.full(580, 0.01)])
    splits[:, 0, -1] = 0
    splits[0, 0, [0, -1]] = 9
    assert (weigh(splits).p_fwer[0, [0, -1]] <= 0.02).all()


def test_when_nothing_is_ever_selected_nothing_is_found():
    result = weigh(np.zeros((21, 2, 6), dtype="f4"))
    assert (result.p == 1).all()
    assert (result.p_fwer == 1).all()
    assert not result.significant.any()


def test_a_subgraphs_mean_leaves_out_zero_distances():
    observed = np.array([[4, 0, 2, 9]], dtype="f4")
    permuted = np.array([[[1, 1, 1, 0]], [[0, 0, 0, 5]], [[3, 0, 0, 0]]], dtype="f4")
    result = weigh_subgraphs(observed, permuted, [np.array([0, 1, 2])])
    assert result.observed.tolist() == [[3]]
    assert result.permuted.tolist() == [[[1, 0, 3]]]
    assert result.p.tolist() == [[0.5]]


@pytest.mark.parametrize(
    ("directed", "to", "pairs"),
    [
        (False, None, {(1, 3)}),
        (True, None, {(1, 3), (3, 1)}),
        (False, [0, 1], {(0, 1), (0, 3), (1, 3)}),
        (True, [0, 1], {(1, 0), (3, 0), (3, 1)}),
    ],
)
def test_a_subgraph_has_the_edges_within_a_set_or_between_two(directed, to, pairs):
    edges = Edges(4, directed)
    inside = subgraph_edges(edges, [1, 3], to)
    assert list(zip(edges.rows[inside], edges.cols[inside], strict=True)) == sorted(pairs)


def test_too_few_permutations_or_exchanges_are_a_warning():
    second = np.arange(20) % 2 == 1
    random = np.random.default_rng(0)
    free = random.permuted(np.tile(second, (100, 1)), axis=1)
    assert "at least 19" in resolution_warnings(second, free, 18, 0.95)[0]
    assert not resolution_warnings(second, free, 19, 0.95)
    assert "at least 99" in resolution_warnings(second, free, 19, 0.99)[0]
    halves = np.arange(20) < 10
    four_families = random.permuted(np.tile(halves[::5], (100, 1)), axis=1).repeat(5, axis=1)
    assert "repeat the observed" in resolution_warnings(halves, four_families, 100, 0.95)[0]
