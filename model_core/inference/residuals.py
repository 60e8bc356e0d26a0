"""What is left of each subject's projections once the nuisance covariates are taken out."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from model_core.arrays import Array, Floats, Integers
from model_core.cohort import Cohort
from model_core.statistics import with_intercept

NEGLIGIBLE = 1e-8

# Missing cells are predicted from the stratum too, unless there are so many that it costs and overfits.
_MAX_PREDICTING_STRATA = 24


class Nuisance:
    """The span of the covariates that are not under test, and of a mean for each stratum."""

    def __init__(self, covariates: Floats, strata: Integers) -> None:
        self._covariates, self._strata = covariates, strata
        sizes = np.bincount(strata)
        self._averaging = csr_array((1 / sizes[strata], (strata, np.arange(len(strata)))))
        self._span = orthonormal(self._demean(covariates))
        self.df = len(strata) - len(sizes) - self._span.shape[1]

    def remove(self, values: Array) -> Floats:
        """Residuals of an array whose first axis is the subject."""
        residuals = self._demean(values.reshape(len(values), -1))
        if self._span.size:
            residuals -= self._span @ (self._span.T @ residuals)
        return residuals.reshape(values.shape)

    @cached_property
    def predictors(self) -> Floats:
        """(N, q) orthonormal columns from which missing cells are predicted."""
        n_strata = self._averaging.shape[0]
        indicators = self._strata[:, None] == np.arange(n_strata if n_strata <= _MAX_PREDICTING_STRATA else 0)
        return orthonormal(with_intercept(np.column_stack([self._covariates, indicators])))

    def _demean(self, values: Array) -> Floats:
        means = self._averaging @ values
        return np.asarray(values - (means if len(means) == 1 else means[self._strata]))


def orthonormal(columns: Floats) -> Floats:
    """A basis of the span of columns whose lengths were of order one or more."""
    directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(directions[:, lengths > NEGLIGIBLE])


def completed_projections(cohort: Cohort, edges: slice, nuisance: Nuisance) -> Floats:
    """(N, K, edge) projections in which each missing cell holds its least-squares prediction under the null.

    Its residual is then zero, so it adds nothing to a statistic, whichever subjects it befell.
    """
    projections = cohort.projections[:, :, edges].astype(float)
    bits = cohort.missing.bits[:, edges]
    affected = bits.any(axis=(1, 2))
    if not affected.any():
        return projections
    phi, subjects = cohort.layout.phi, cohort.missing.subjects[affected]
    missing = np.unpackbits(bits[affected], axis=2, count=len(phi), bitorder="little").astype(float)
    predictors = nuisance.predictors[subjects]
    sums = np.tensordot(nuisance.predictors, projections, (0, 0)).transpose(2, 0, 1)
    curves = _observed_least_squares(sums, predictors, missing, phi) @ phi.T
    missing *= np.tensordot(predictors, curves, (1, 1))
    projections[subjects] += (
        (missing.reshape(-1, len(phi)) @ phi).reshape(*missing.shape[:2], -1).swapaxes(1, 2)
    )
    return projections


def _observed_least_squares(sums: Floats, predictors: Floats, missing: Floats, phi: Floats) -> Floats:
    """(edge, q, K) spline coefficients. Complete data would give the predictors an identity Gram matrix."""
    n_edges, q, size = sums.shape
    observed = np.eye(q) - np.tensordot(missing, predictors[:, :, None] * predictors[:, None, :], (0, 0))
    gram = np.tensordot(observed, phi[:, :, None] * phi[:, None, :], (1, 0))
    gram = gram.transpose(0, 1, 3, 2, 4).reshape(n_edges, q * size, q * size)
    # The ridge settles what nobody observed; such cells are multiplied by nothing but themselves.
    solved = np.linalg.solve(gram + 1e-9 * np.eye(q * size), sums.reshape(n_edges, -1, 1))
    return np.asarray(solved.reshape(sums.shape))
