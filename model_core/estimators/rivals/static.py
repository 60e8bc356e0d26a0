"""GLSNet's likelihood: a low-rank intercept matrix and sparse slopes, constant in time."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from model_core.arrays import Booleans, Floats, Integers
from model_core.data.statistics import Statistics
from model_core.estimators.rivals.base import dispersion_of
from model_core.estimators.rivals.profiles import RIDGE, Profiles
from model_core.results.factors import Factors
from model_core.runtime.threads import run_chunks
from model_core.solver.cumulants import moments

_CHUNK_VALUES = 2**18
_MAX_STEPS = 2000
# A step that gains less log-likelihood than this ends a fit; eBIC's charge for a parameter is 5 to 15.
_LEAST_GAIN = 1e-4


@dataclass(frozen=True, eq=False)
class StaticFit:
    """intercepts = sources diag(signs) targets', with `targets` equal to `sources` when undirected."""

    sources: Floats
    targets: Floats
    signs: Floats
    slopes: Floats
    nll: float = np.inf
    n_iter: int = 0
    converged: bool = True

    @property
    def matrix(self) -> Floats:
        return self.sources * self.signs @ self.targets.T

    def factors(self) -> Factors:
        lengths = [np.maximum(np.linalg.norm(part, axis=0), 1e-300) for part in (self.sources, self.targets)]
        order = np.argsort(-lengths[0] * lengths[1])
        sources, targets = (self.sources / lengths[0])[:, order], (self.targets / lengths[1])[:, order]
        return Factors((lengths[0] * lengths[1])[order], sources, targets, self.signs[None, order])


class StaticModel:
    """Coefficients are (p + 1, E): the intercepts, then the slopes."""

    def __init__(self, statistics: Statistics) -> None:
        self.statistics, self.edges = statistics, statistics.layout.edges
        self.family, self.profiles = statistics.layout.family, Profiles(statistics, statistics.design)
        self.sums, self.totals = statistics.sums[:, 0], statistics.exposure[0].sum(axis=0)
        scales = np.r_[1.0, statistics.design[:, 1:].var(axis=0)]
        self.ridge = (0.0 if self.family.free_dispersion else RIDGE) * scales[:, None]
        # No fitted rate passes the total count. A tangent beyond it keeps a trial step from overflowing.
        unbounded = np.isinf(self.family.mean_range[1]) and not self.family.free_dispersion
        self.ceiling = self.family.link(self.sums[0].sum() + 100) if unbounded else np.inf

    def start(self, rank: int, slopes: Floats) -> StaticFit:
        """The leading components of the linked edge means, with the unmodelled diagonal filled in."""
        intercepts = self.family.link(self.family.smoothed_mean(self.sums[0], self.totals))
        matrix = self.edges.to_matrix(intercepts, diagonal=float(intercepts.mean()))
        for _ in range(10):
            fit = StaticFit(*_leading_components(matrix, rank, self.edges.directed), slopes)
            np.fill_diagonal(matrix, fit.matrix.diagonal())
        return fit

    def gains(self, fit: StaticFit) -> Floats:
        """(p, E): about twice the log-likelihood that each slope brings, or would bring if it were free."""
        coefficients = self._coefficients(fit)
        gradient, hessian = self._derivatives(coefficients)
        # A slope is judged with its edge's other selected slopes left free, since covariates may overlap.
        gains = np.empty_like(fit.slopes)
        identity = np.eye(len(gains))
        for covariate in range(len(gains)):
            free = (fit.slopes != 0).T | (identity[covariate] > 0)
            block = np.where(free[:, :, None] & free[:, None, :], hessian[1:, 1:].T, identity)
            row = np.linalg.inv(block + 1e-10 * identity * block)[:, covariate]
            estimate = fit.slopes[covariate] - (row * gradient[1:].T).sum(axis=1)
            gains[covariate] = estimate**2 / row[:, covariate]
        return gains / dispersion_of(self.statistics, fit.nll)

    def refit(self, fit: StaticFit, support: Booleans) -> StaticFit:
        """Maximise over the factors and the slopes in `support`, by L-BFGS on unit-curvature parameters."""
        start = StaticFit(fit.sources, fit.targets, fit.signs, fit.slopes * support)
        active = np.flatnonzero(support.any(axis=0))
        counts = self.profiles.total_counts(active)
        first = self._coefficients(start)
        dispersion = dispersion_of(self.statistics, self._nll(first, active, counts)[0])
        origin = self._flatten(start.sources, start.targets, start.slopes[support])
        units = np.sqrt(dispersion / self._curvatures(start, support))

        def objective(shift: Floats) -> tuple[float, Floats]:
            moved = self._unflatten(origin + units * shift, start, support)
            coefficients = self._coefficients(moved)
            nll, gradient = self._nll(coefficients, active, counts)
            gradient += self.ridge * coefficients
            matrix = self.edges.to_matrix(gradient[0])
            chained = self._flatten(
                matrix @ moved.targets * moved.signs,
                matrix.T @ moved.sources * moved.signs,
                gradient[1:][support],
            )
            return (nll + (self.ridge * coefficients**2).sum() / 2) / dispersion, units * chained / dispersion

        shift = np.zeros_like(origin)
        options = {"maxiter": _MAX_STEPS, "ftol": _LEAST_GAIN / max(abs(objective(shift)[0]), 1.0)}
        result = minimize(objective, shift, jac=True, method="L-BFGS-B", options=options)
        end = self._unflatten(origin + units * result.x, start, support)
        nll = self._nll(self._coefficients(end), active, counts)[0]
        return StaticFit(end.sources, end.targets, end.signs, end.slopes, nll, result.nit, result.status != 1)

    def _coefficients(self, fit: StaticFit) -> Floats:
        return np.vstack([self.edges.from_matrix(fit.matrix), fit.slopes])

    def _nll(self, coefficients: Floats, active: Integers, counts: Floats) -> tuple[float, Floats]:
        """And its gradient, in which only the `active` edges have their slopes filled in."""
        totals = self.totals.copy()
        totals[active] = 0.0
        plain, means = self._cumulant_and_means(coefficients[0], totals)
        gradient = -self.sums
        gradient[0] += means
        sloped, means = self._cumulant_and_means(self.profiles.rows @ coefficients[:, active], counts)
        gradient[:, active] += self.profiles.rows.T @ means
        return plain + sloped - float(np.vdot(self.sums, coefficients)) + self.statistics.constant, gradient

    def _cumulant_and_means(self, eta: Floats, counts: Floats) -> tuple[float, Floats]:
        capped = np.minimum(eta, self.ceiling)
        cumulant, means, _ = moments(self.family, capped, counts)
        return cumulant + float(np.vdot(means, eta - capped)), means

    def _derivatives(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The gradient (q, E) and Hessian (q, q, E), ridge included."""

        def chunk(start: int, stop: int) -> tuple[Floats, Floats]:
            counts = self.profiles.total_counts(np.arange(start, stop))
            return self.profiles.moments(coefficients[:, start:stop], counts)

        parts = run_chunks(chunk, self.edges.count, max(1, _CHUNK_VALUES // len(self.profiles.rows)))
        first, second = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        diagonal = np.diag(self.ridge[:, 0] + 1e-10)[:, :, None]
        return first - self.sums + self.ridge * coefficients, second + diagonal

    def _curvatures(self, fit: StaticFit, support: Booleans) -> Floats:
        """Roughly the diagonal of the Hessian in the flattened parameters."""
        weights = self.totals * self.family.variance(self.family.mean(self._coefficients(fit)[0])) + RIDGE
        matrix = self.edges.to_matrix(weights)
        slopes = (self.statistics.design[:, 1:] ** 2).mean(axis=0)[:, None] * weights
        return self._flatten(matrix @ fit.targets**2, matrix.T @ fit.sources**2, slopes[support]) + 1e-12

    def _flatten(self, sources: Floats, targets: Floats, slopes: Floats) -> Floats:
        return np.concatenate(
            [sources, targets, slopes] if self.edges.directed else [sources, slopes], axis=None
        )

    def _unflatten(self, values: Floats, like: StaticFit, support: Booleans) -> StaticFit:
        size = like.sources.size * (1 + self.edges.directed)
        factors, slopes = values[:size].reshape(-1, *like.sources.shape), np.zeros_like(like.slopes)
        slopes[support] = values[size:]
        return StaticFit(factors[0], factors[-1], like.signs, slopes)


def _leading_components(matrix: Floats, rank: int, directed: bool) -> tuple[Floats, Floats, Floats]:
    if directed:
        left, values, right = np.linalg.svd(matrix)
        roots = np.sqrt(values[:rank])
        return left[:, :rank] * roots, right[:rank].T * roots, np.ones(rank)
    values, vectors = np.linalg.eigh(matrix)
    leading = np.argsort(-np.abs(values))[:rank]
    factor = vectors[:, leading] * np.sqrt(np.abs(values[leading]))
    return factor, factor, np.where(values[leading] < 0, -1.0, 1.0)
