"""GLSNet's likelihood: a low-rank intercept matrix and sparse slopes, constant in time."""

from dataclasses import dataclass

import numpy as np

from model_core.arrays import Booleans, Floats, Integers
from model_core.estimators.rivals.base import RIDGE, dispersion_of
from model_core.results.factors import Factors
from model_core.runtime.threads import run_chunks
from model_core.solver.cumulants import moments
from model_core.solver.terms.offsets import OffsetRule
from model_core.solver.terms.profiles import Profiles
from model_core.solver.terms.working import SLOPE_LIMIT, WorkingDesign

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

    def __init__(self, design: WorkingDesign) -> None:
        self.design, self.offsets, statistics = design, design.offsets, design.statistics
        self.rule = None if self.offsets is None else self.offsets.rule(statistics, by_time=False)
        self.fixed_loss = statistics.constant - (0.0 if self.offsets is None else self.offsets.observed)
        classes = None if self.offsets is None else self.offsets.classes
        self.statistics, self.edges = statistics, statistics.layout.edges
        self.family, self.profiles = (
            statistics.layout.family,
            Profiles(statistics, statistics.design, classes),
        )
        self.sums, self.totals = statistics.sums[:, 0], statistics.counts.sum(axis=0)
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
        """(p, E): about twice the log-likelihood that each term brings, or would bring, for each column."""
        coefficients = self._coefficients(fit)
        gradient, hessian = self._derivatives(coefficients)
        # A slope is judged with its edge's other selected slopes left free, since covariates may overlap.
        gains = np.empty_like(fit.slopes)
        identity = np.eye(len(gains))
        for term in np.unique(self.design.term_of):
            own = np.flatnonzero(self.design.term_of == term)
            free = (fit.slopes != 0).T | (self.design.term_of == term)
            block = np.where(free[:, :, None] & free[:, None, :], hessian[1:, 1:].T, identity)
            rows = np.linalg.solve(block + 1e-10 * identity * block, identity[None, :, own])
            estimate = fit.slopes[own].T - np.einsum("elc,le->ec", rows, gradient[1:])
            weighted = np.linalg.solve(rows[:, own], estimate[:, :, None])[:, :, 0]
            gains[own] = np.mean(estimate * weighted, axis=1)
        return gains / dispersion_of(self.statistics, fit.nll)

    def refit(self, fit: StaticFit, support: Booleans) -> StaticFit:
        """Maximise over the factors and the slopes in `support`, by L-BFGS on unit-curvature parameters."""
        from scipy.optimize import minimize  # Slow to import, and no other method needs it.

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
            nll += self._add_barrier(coefficients[1:], gradient[1:])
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
        plain, means = self._cumulant_and_means(coefficients[:1], totals[None], self.rule)
        gradient = -self.sums
        gradient[0] += means[0]
        eta, offsets = self.profiles.rows @ coefficients[:, active], self._offsets(active)
        sloped, means = self._cumulant_and_means(eta if offsets is None else eta + offsets, counts)
        gradient[:, active] += self.profiles.rows.T @ means
        return plain + sloped - float(np.vdot(self.sums, coefficients)) + self.fixed_loss, gradient

    def _offsets(self, edges: Integers | slice) -> Floats | None:
        return None if self.offsets is None else self.offsets.of(self.profiles.subjects, edges)

    def _cumulant_and_means(
        self, eta: Floats, counts: Floats, rule: OffsetRule | None = None
    ) -> tuple[float, Floats]:
        capped = np.minimum(eta, self.ceiling)
        if rule is None:
            cumulant, means, _ = moments(self.family, capped, counts)
        else:
            cumulant, means, _ = rule.moments(self.family, capped, counts, slice(None))
        return cumulant + float(np.vdot(means, eta - capped)), means

    def _add_barrier(self, slopes: Floats, gradient: Floats) -> float:
        """DNetReg's guard against a separated level whose slope stands in for the intercept."""
        reach, sizes = self.design.reach[:, None], self.design.term_sizes[:, None]
        lengths = np.sqrt(sizes * self.design.term_means((reach * slopes) ** 2))
        if self.family.free_dispersion or lengths.max(initial=0) <= SLOPE_LIMIT:
            return 0.0
        excess = np.maximum(lengths - SLOPE_LIMIT, 0.0)
        gradient += excess / np.maximum(lengths, SLOPE_LIMIT) * reach**2 * slopes
        return float(np.sum(excess**2 / sizes)) / 2

    def _derivatives(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The gradient (q, E) and Hessian (q, q, E), ridge included."""

        def chunk(start: int, stop: int) -> tuple[Floats, Floats]:
            counts = self.profiles.total_counts(np.arange(start, stop))
            return self.profiles.moments(
                coefficients[:, start:stop], counts, self._offsets(slice(start, stop))
            )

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
