import numpy as np
import pytest

from model_core import simulate
from model_core.data.cohort import read_cohort
from model_core.data.layout import Layout
from model_core.inference.edges.residuals import Nuisance, completed_projections
from tests.support.gaps import with_gaps


@pytest.mark.parametrize("n_strata", [1, 3, 15])
@pytest.mark.parametrize("n_covariates", [0, 2])
def test_residuals_are_those_of_least_squares_on_the_observed_cells(n_covariates, n_strata):
    truth = simulate(30, 4, 9, n_covariates=n_covariates, n_basis=4, sparsity=0.5, family="gaussian")
    Y, strata = with_gaps(truth.Y, directed=False), np.arange(30) % n_strata
    Y[strata == 0, :7, 2, 3] = Y[strata == 0, :7, 3, 2] = np.nan
    nuisance = Nuisance(truth.X, strata)
    cohort = read_cohort(Y, Layout.of(Y, family="gaussian", n_basis=4))
    ours = nuisance.remove(completed_projections(cohort, slice(None), nuisance))
    design = np.kron(np.column_stack([truth.X, np.eye(n_strata)[strata]]), truth.basis)
    for edge, (a, b) in enumerate(zip(*np.triu_indices(4, 1), strict=True)):
        y = Y[:, :, a, b].ravel().astype(float)
        seen = ~np.isnan(y)
        residuals = np.nan_to_num(y - design @ np.linalg.lstsq(design[seen], y[seen])[0])
        np.testing.assert_allclose(ours[:, :, edge], residuals.reshape(30, 9) @ truth.basis, atol=1e-4)
