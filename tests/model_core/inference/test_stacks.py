import numpy as np
import pytest
from scipy.linalg import null_space

from model_core.families import get_family
from model_core.inference.edges import stacks
from model_core.inference.edges.regression import Regression


@pytest.mark.parametrize("n_barred", [0, 1, 5])
def test_solutions_equal_lapacks_in_the_directions_that_are_left(n_barred):
    random = np.random.default_rng(n_barred)
    roots, right = random.normal(size=(19, 6, 4)), random.normal(size=(19, 6, 2))
    matrices, barred = roots @ roots.swapaxes(1, 2), np.linalg.qr(random.normal(size=(6, 6)))[0][:, :n_barred]
    left = null_space(barred.T) if n_barred else np.eye(6)
    literal = left @ np.linalg.solve(left.T @ matrices @ left + 0.01 * np.eye(6 - n_barred), left.T @ right)

    found = stacks.solve(matrices.T, right.transpose(1, 2, 0), barred, 0.01)

    np.testing.assert_allclose(found.transpose(2, 0, 1), literal, atol=1e-9)


@pytest.mark.parametrize("levels", [slice(None), slice(1, None), slice(0)], ids=["all", "coded", "none"])
def test_the_basis_spans_the_columns_and_its_products_are_literal(levels):
    random = np.random.default_rng(0)
    site, sex = np.eye(5)[np.arange(40) % 5][:, levels], np.arange(40) % 2
    columns = np.column_stack([random.normal(size=40), sex, site, site * sex[:, None], np.ones(40)])
    regression, weights = Regression(columns, get_family("bernoulli")), random.random((3, 40))
    basis = regression.basis

    assert regression.size == np.linalg.matrix_rank(columns)
    np.testing.assert_allclose(basis @ basis.T @ columns, columns, atol=1e-10)
    np.testing.assert_allclose(regression.gram(weights).T, basis.T * weights[:, None] @ basis, atol=1e-12)
