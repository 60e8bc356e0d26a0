from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare, false_discovery_control

from model_core import InputError
from model_core.inference.multiplicity import benjamini_hochberg, max_statistic_p
from model_core.inference.permutations import Blocks, Permutations

FAMILIES = np.array(list("abacbcd"))


@pytest.mark.parametrize(("exchange", "count"), [("within", 8), ("whole", 6), ("both", 48)])
def test_every_allowed_ordering_is_equally_likely_and_keeps_blocks_together(exchange, count):
    permutations = Permutations(7, Blocks(FAMILIES, exchange))
    seen = Counter(map(tuple, permutations.batch(0, 600)))
    assert len(seen) == permutations.n_distinct == count
    assert chisquare(list(seen.values())).pvalue > 0.001
    for ordering in seen:
        moved = FAMILIES[list(ordering)]
        assert sorted(ordering) == list(range(7))
        np.testing.assert_array_equal(moved[:, None] == moved, FAMILIES[:, None] == FAMILIES)
        assert exchange != "within" or (moved == FAMILIES).all()


def test_an_ordering_depends_on_seed_and_index_but_not_on_batches_or_block_names():
    sites = np.arange(30) % 3
    expected = Permutations(30, sites, seed=1).batch(0, 10)
    np.testing.assert_array_equal(Permutations(30, (-sites).astype(str), seed=1).batch(6, 10), expected[6:])
    assert not np.array_equal(Permutations(30, sites, seed=2)[0], expected[0])


def test_moves_tells_which_covariates_the_blocks_can_test():
    of_family, birth_order = FAMILIES == "a", [0, 0, 1, 0, 1, 1, 0]
    within, whole = Permutations(7, FAMILIES), Permutations(7, Blocks(FAMILIES, "whole"))
    assert [within.moves(of_family), within.moves(birth_order)] == [False, True]
    assert [whole.moves(of_family), whole.moves(birth_order)] == [True, False]


@pytest.mark.parametrize(
    ("blocks", "cause"),
    [
        ([1, 2], "one label"),
        ([1, np.nan, 1], "Subject 1"),
        (["a", "a", None], "Subject 2"),
        (Blocks([1] * 3, "x"), "exchange"),
        ("abc", "a str"),
        ({0: 1, 1: 1, 2: 2}, "a dict"),
        (np.ones((3, 2)), "shape"),
        ([[1], [1, 2], [3]], "numbers or text"),
        (pd.array([1, None, 2]), "Subject 1"),
        (Blocks(units=[1, 2]), "units"),
        (Blocks([1, 1, 2], "whole", units=[1, 2, 2]), "spans two"),
    ],
)
def test_bad_blocks_are_refused(blocks, cause):
    with pytest.raises(InputError, match=cause):
        Permutations(3, blocks)


def test_q_values_equal_scipys():
    p = np.random.default_rng(0).random((3, 50)).round(1) ** 3
    np.testing.assert_allclose(benjamini_hochberg(p), false_discovery_control(p, axis=-1))


def test_family_wise_p_counts_ties_and_the_observed_labels():
    np.testing.assert_allclose(max_statistic_p([0.0, 2.0, 2.5, 9.0], [3.0, 1.0, 2.0]), [1, 0.75, 0.5, 0.25])


def test_units_move_whole_and_stay_in_their_site():
    sites, units = np.array(list("AAAAABBBB")), np.array([0, 1, 0, 1, 2, 3, 3, 4, 4])
    permutations = Permutations(9, Blocks(sites, units=units))
    seen = set(map(tuple, permutations.batch(0, 1500)))
    assert len(seen) == permutations.n_distinct == 64
    for ordering in map(list, seen):
        np.testing.assert_array_equal(sites[ordering], sites)
        np.testing.assert_array_equal(units[ordering][:, None] == units[ordering], units[:, None] == units)


def test_a_subject_scanned_at_two_sites_keeps_each_scan_in_its_site():
    sites = np.array(list("ABBAAB"))
    orderings = Permutations(6, Blocks(sites, units=[0, 0, 1, 1, 2, 2])).batch(0, 100)
    assert (sites[orderings] == sites).all()
    assert len(set(map(tuple, orderings))) == 6
