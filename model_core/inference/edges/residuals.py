"""What is left of each subject's projections once the nuisance covariates are taken out."""

import numpy as np
from scipy.sparse import csr_array

from model_core.arrays import Array, Floats, Integers
from model_core.data.cohort import Cohort

NEGLIGIBLE = 1e-8


class Nuisance:
    """A mean for each stratum, and `span`: an orthonormal basis of the other covariates within strata."""

    def __init__(self, covariates: Floats, strata: Integers) -> None:
        self.strata, self.sizes = strata, np.bincount(strata)
        self.members = csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))
        self.span = orthonormal(self._demean(covariates))
        self.df = len(strata) - len(self.sizes) - self.span.shape[1]

    def remove(self, values: Array) -> Floats:
        """Residuals of an array whose first axis is the subject."""
        residuals = self._demean(values.reshape(len(values), -1))
        if self.span.size:
            residuals -= self.span @ (self.span.T @ residuals)
        return residuals.reshape(values.shape)

    def _demean(self, values: Array) -> Floats:
        means = self.members @ values / self.sizes[:, None]
        return np.asarray(values - (means if len(means) == 1 else means[self.strata]))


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
    predicted = _null_tubes(projections, nuisance, subjects, missing, phi) @ phi.T
    projections[subjects] += ((missing * predicted) @ phi).swapaxes(1, 2)
    return projections


def _null_tubes(
    projections: Floats, nuisance: Nuisance, subjects: Integers, missing: Floats, phi: Floats
) -> Floats:
    """(subject, edge, K) fitted to the observed cells; `missing` (subject, edge, T) marks the others.

    Complete data make the strata and the span orthogonal, so only strata with missing cells enter the
    normal equations, and they are eliminated one by one.
    """
    (_, size, n_edges), span = projections.shape, nuisance.span[subjects]
    q, products = span.shape[1], phi[:, :, None] * phi[:, None, :]
    strata, place = np.unique(nuisance.strata[subjects], return_inverse=True)
    members = nuisance.members[strata]

    def absent(weights: Floats) -> Floats:
        """(stratum, edge, K, K): the weighted Gram matrix of the missing cells."""
        by_stratum = members[:, subjects].multiply(weights) @ missing.reshape(len(subjects), -1)
        return np.tensordot(by_stratum.reshape(len(strata), n_edges, -1), products, 1)

    # The ridge settles curves that nobody was observed on; residuals do not depend on them.
    own = nuisance.sizes[strata, None, None, None] * products.sum(axis=0) + NEGLIGIBLE * np.eye(size)
    sums = (members @ projections.reshape(len(projections), -1)).reshape(-1, size, n_edges).swapaxes(1, 2)
    coupled = np.concatenate([*(-absent(column) for column in span.T), sums[..., None]], axis=3)
    eliminated = np.linalg.solve(own - absent(np.ones(len(subjects))), coupled)
    correction = (coupled[..., :-1].swapaxes(2, 3) @ eliminated).sum(axis=0)

    observed = np.eye(q) - np.tensordot(missing, span[:, :, None] * span[:, None, :], (0, 0))
    gram = np.tensordot(observed, products, (1, 0)).swapaxes(2, 3).reshape(n_edges, q * size, q * size)
    right = np.tensordot(projections, nuisance.span, (0, 0)).transpose(1, 2, 0).reshape(n_edges, q * size, 1)
    slopes = np.linalg.solve(
        gram - correction[..., :-1] + NEGLIGIBLE * np.eye(q * size), right - correction[..., -1:]
    )
    levels = eliminated[..., -1] - (eliminated[..., :-1] @ slopes)[..., 0]
    return np.asarray(levels[place] + np.tensordot(span, slopes.reshape(n_edges, q, size), (1, 1)))
