import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.stats import ttest_ind

from benchmarks.validity.null_studies import NullStudy
from model_core import DEdgeReg, InputError, edge_test, load_model, network_test
from model_core.runtime.threads import limit_threads

PATIENT = np.arange(200) < 100
LOBES = np.repeat(list("abc"), 10)


def networks(effect, seed=0):
    """One network for each subject on 30 nodes, with `effect` (n, n) added in the patients."""
    upper = np.triu(
        np.random.default_rng(seed).normal(size=(200, 1, 30, 30)) + PATIENT[:, None, None, None] * effect, 1
    )
    return upper + upper.swapaxes(2, 3)


def between(first, second, size):
    return size * np.outer(first == LOBES, second == LOBES)


def test_a_thin_effect_is_placed_in_its_pair_of_communities():
    Y = networks(between("a", "c", -0.17))
    result = network_test(PATIENT, Y, LOBES)
    assert (edge_test(PATIENT, Y).p_fwer <= 0.05).sum() <= 2 * 5
    assert result.p_whole[0] <= 0.01
    assert result.community_names == ["a", "b", "c"]
    assert np.argwhere(result.p_pair[0] <= 0.005).tolist() == [[0, 2], [2, 0]]
    assert result.pair_direction[0, 0, 2] < -0.8


def test_an_effect_on_one_nodes_edges_names_that_node():
    result = network_test(PATIENT, networks(0.3 * (np.arange(30) == 0)[:, None]))
    assert np.flatnonzero(result.p_node[0] <= 0.005).tolist() == [0]
    assert result.node_direction[0, 0] > 1.5


def test_statistics_and_clusters_are_those_of_t_tests():
    Y = networks(between("a", "a", 1.0) + between("b", "b", -1.0))
    result, pairs = network_test(PATIENT, Y, LOBES, threshold=4.5), np.triu_indices(30, 1)
    t = ttest_ind(Y[PATIENT][:, 0, *pairs], Y[~PATIENT][:, 0, *pairs]).statistic
    z = np.zeros((30, 30))
    z[pairs] = t * np.sqrt(199 / (198 + t**2))
    assert result.whole_statistic[0] == pytest.approx((z[pairs] ** 2).mean(), rel=0.02)
    np.testing.assert_allclose(result.node_statistic[0], ((z + z.T) ** 2).sum(axis=1) / 29, rtol=0.03)
    assert sorted(cluster.sign for cluster in result.clusters) == [-1, 1]
    for cluster in result.clusters:
        beyond = cluster.sign * z > 4.5
        labels = connected_components(beyond, directed=False)[1]
        assert set(cluster.edges.ravel()) == set(np.flatnonzero(labels == labels[cluster.edges[0, 0]]))
        assert cluster.size == len(cluster.edges) == pytest.approx(beyond.sum(), abs=1)
        assert cluster.p <= 0.005


@pytest.mark.parametrize("structure", ["sites", "families", "directed"])
def test_noisier_patients_seldom_make_a_finding_at_any_level(structure):
    """A rate of 6% passes 999 times in 1,000."""
    study = NullStudy("patients 1.5 times as noisy", structure)
    draws = (study(np.random.default_rng(seed)) for seed in range(40))
    tests = [network_test(X, Y, np.arange(12) % 3, 99, **options) for X, Y, options in draws]
    for level in "p_whole", "p_node", "p_pair":
        assert sum(getattr(test, level).min() <= 0.05 for test in tests) <= 8


def test_many_adjusted_columns_do_not_inflate_the_sum_over_rare_edges():
    """A rare edge's fit follows the few who have it. Without allowing for that, p would be near 0.1."""
    random, p = np.random.default_rng(0), []
    design = {"adjust": ["site", "age", "motion"], "reference": {"site": "0"}, "directed": True, "n_basis": 1}
    for seed in range(12):
        X = {name: random.normal(size=100) for name in ("x", "age")}
        X |= {"site": (np.arange(100) % 16).astype(str), "motion": random.lognormal(size=100)}
        Y = random.random((100, 4, 40, 40)) < 0.5 * (random.random((100, 1, 40, 40)) < 0.1)
        p.append(network_test(X, Y, np.arange(40) % 2, 63, seed=seed, **design).p_whole[0])
    assert np.mean(p) > 0.27


def test_communities_are_found_blind_to_the_covariates():
    Y = networks(between("a", "c", 0.3)) + (LOBES[:, None] == LOBES)
    found, shuffled = (
        network_test(x, Y, n_permutations=19).communities
        for x in (PATIENT, PATIENT[::-1] ^ (np.arange(200) % 3 == 0))
    )
    np.testing.assert_array_equal(found, shuffled)
    np.testing.assert_array_equal(found[:, None] == found, LOBES[:, None] == LOBES)


def test_a_fit_has_the_same_tests_on_any_threads_and_keeps_them(tmp_path):
    X, Y = {"patient": PATIENT, "site": np.arange(200) % 4 == 0}, networks(between("a", "c", 0.4))
    with limit_threads(1):
        alone = network_test(X, Y, LOBES, adjust=["site"])
    model = DEdgeReg("gaussian", n_basis=1, adjust=["site"]).fit(X, Y, edge_test=True, communities=LOBES)
    np.testing.assert_array_equal(model.network_test_.p_pair, alone.p_pair)
    table = load_model(model.save(tmp_path / "model.npz")).tests()
    np.testing.assert_array_equal(table.query("level == 'node'").p, np.sort(alone.p_node[0]))
    assert table.query("level == 'cluster'").n_edges.tolist() == [own.size for own in alone.clusters]


def test_columns_that_were_joined_each_keep_the_joint_clusters(tmp_path):
    X = np.column_stack([PATIENT, np.arange(200) % 3 == 0, np.arange(200) % 2])
    model = DEdgeReg("gaussian", n_basis=1).fit(
        X, networks(between("a", "a", 1.0)), terms=[[0, 1]], edge_test=True
    )
    clusters = load_model(model.save(tmp_path / "model.npz"))._as_record().tests().covariates
    assert clusters[0].clusters == clusters[1].clusters != clusters[2].clusters
    assert all(len(own.edges) == own.n_edges for term in clusters for own in term.clusters)


@pytest.mark.parametrize("options", [{"communities": list("ab")}, {"communities": 99}, {"threshold": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        network_test(PATIENT, networks(0), **options)
