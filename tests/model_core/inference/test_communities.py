import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from model_core import DNetReg, InputError
from model_core.inference.networks.communities import find_communities


def block_logits(blocks):
    return np.where(blocks[:, None] == blocks, 0.5, -1.5)


def test_a_planted_block_model_is_recovered_from_its_networks():
    random = np.random.default_rng(0)
    blocks = random.permutation(np.repeat(range(4), [9, 7, 5, 3]))
    upper = np.triu(random.logistic(size=(20, 6, 24, 24)) < block_logits(blocks), 1)
    model = DNetReg(rank=4, n_basis=4).fit(np.empty((20, 0)), upper | upper.swapaxes(2, 3))
    for k in 4, None:
        found = find_communities(model.baseline_.mean(axis=2), k)
        assert found.labels.tolist() == (blocks + 1).tolist()
        assert blocks[found.order].tolist() == sorted(blocks)


@pytest.mark.parametrize(
    "sizes", [[34, 34], [56, 12], [40, 20, 8], [12, 18, 6, 22, 10], [10] * 6 + [8]], ids=str
)
def test_the_number_of_blocks_is_found_through_noise(sizes):
    random = np.random.default_rng(0)
    blocks = np.repeat(range(len(sizes)), sizes)
    noise = random.normal(0, 0.25, (68, 68))
    found = find_communities(block_logits(blocks) + noise + noise.T)
    assert found.k == len(sizes)
    assert adjusted_rand_score(blocks, found.labels) == 1


def test_directed_nodes_are_told_apart_by_what_they_receive():
    blocks = np.arange(10) % 2
    assert find_communities(np.tile(blocks, (10, 1)), 2).labels.tolist() == (blocks + 1).tolist()


def test_the_seed_fixes_the_labels_and_the_diagonal_is_ignored():
    noise = np.random.default_rng(1).normal(size=(30, 30))
    first = find_communities(noise, 6, seed=3).labels
    np.fill_diagonal(noise, np.nan)
    assert find_communities(noise, 6, seed=3).labels.tolist() == first.tolist()


@pytest.mark.parametrize("n_nodes", [2, 7])
@pytest.mark.parametrize("k", [None, 2])
def test_a_flat_network_is_one_community(n_nodes, k):
    assert find_communities(np.full((n_nodes, n_nodes), -0.3), k).k == 1


@pytest.mark.parametrize(
    ("baseline", "k", "message"),
    [(np.eye(3), 4, "from 1 to 3"), (np.ones((3, 2)), 2, "square"), (np.full((3, 3), np.inf), 2, "finite")],
)
def test_bad_input_is_refused(baseline, k, message):
    with pytest.raises(InputError, match=message):
        find_communities(baseline, k)
