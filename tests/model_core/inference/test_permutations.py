import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

from model_core import DNetReg, InputError
from model_core.inference.multiplicity import benjamini_hochberg, max_statistic_p
from model_core.inference.permutations import Blocks


@pytest.mark.parametrize(
    ("blocks", "cause"),
    [
        ([1, 2], "one label"),
        ([1, np.nan, 1], "Subject 1"),
        (["a", "a", None], "Subject 2"),
        (Blocks([1] * 3, "x"), "exchange"),
        ("abc", "abc"),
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
        DNetReg(rank=1).fit([[0.0], [1.0], [3.0]], np.zeros((3, 4, 3, 3)), blocks=blocks)


def test_q_values_equal_scipys():
    p = np.random.default_rng(0).random((3, 50)).round(1) ** 3
    np.testing.assert_allclose(benjamini_hochberg(p), false_discovery_control(p, axis=-1))


def test_family_wise_p_counts_ties_and_the_observed_labels():
    np.testing.assert_allclose(max_statistic_p([0.0, 2.0, 2.5, 9.0], [3.0, 1.0, 2.0]), [1, 0.75, 0.5, 0.25])
