import numpy as np
import pytest
from scipy.special import comb

from model_core import InputError
from model_core.design.basis import SplineBasis
from tests.support.shared import shared_data

TIMES = np.linspace(0, 1, 41)


@pytest.mark.parametrize("n_basis", [1, 2, 3, 4, 7, 10])
def test_functions_sum_to_one(n_basis):
    phi = SplineBasis.create(n_basis).evaluate(TIMES)
    assert phi.shape == (41, n_basis)
    assert phi.min() >= 0
    np.testing.assert_allclose(phi.sum(axis=1), 1)


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_without_interior_knots_they_are_bernstein_polynomials(degree):
    k, t = np.arange(degree + 1), TIMES[:, None]
    expected = comb(degree, k) * t**k * (1 - t) ** (degree - k)
    np.testing.assert_allclose(SplineBasis.create(degree + 1).evaluate(TIMES), expected, atol=1e-14)


def test_the_papers_basis_equals_the_one_r_made():
    expected = np.load(shared_data("authors-run") / "run.npz")["basis"]
    basis = SplineBasis.create(knots=[0.1, 0.3, 0.5, 0.7, 0.9], intercept=False)
    np.testing.assert_allclose(basis.evaluate(np.linspace(0, 1, 100)), expected, atol=1e-14)


def test_dropping_the_first_function_keeps_the_size_and_zeroes_the_start():
    phi = SplineBasis.create(6, intercept=False).evaluate(TIMES)
    assert phi.shape[1] == 6
    assert not phi[0].any()


@pytest.mark.parametrize("times", [[-0.1], [1.5], [np.nan], [], [[0.5]]])
def test_times_outside_the_unit_interval_are_refused(times):
    with pytest.raises(InputError, match="times"):
        SplineBasis.create().evaluate(times)
