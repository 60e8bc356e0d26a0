"""A quasi-likelihood regression of the subjects' means, for many edges at once. Edges are the first axis."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.subject_means import SubjectMeans
from model_core.families import Family
from model_core.solver.cumulants import moments

_ALIASED = 1e-7
# A normal prior on the link scale, too wide to matter unless the data would send a slope to infinity.
_PRIOR_DEVIATION = 5.0
_JITTER = 1e-10
# Newton's method on the logit diverges from further away than about this.
_LONGEST_STEP = 2.0
_MOST_STEPS = 60


class Observed(NamedTuple):
    """(edge, N) sums and counts over time, and the offsets from which a fit's predictors start."""

    totals: Floats
    counts: Floats
    offsets: Floats

    @classmethod
    def of(cls, means: SubjectMeans, edges: slice, family: Family) -> "Observed":
        counts = np.ascontiguousarray(means.counts[:, edges].T, dtype=float)
        totals = counts * means.means[:, edges].T
        level = family.link(family.smoothed_mean(totals.sum(axis=1), counts.sum(axis=1)))
        return cls(totals, counts, level[:, None])


class Fit(NamedTuple):
    """`residuals` and `weights` (edge, N), and `gram` (edge, q, q), are from before the last step."""

    coefficients: Floats
    residuals: Floats
    weights: Floats
    gram: Floats


class Regression:
    """Coefficients refer to `basis` (N, q), which is orthonormal and spans a constant and the columns.

    So nothing depends on how the columns were scaled or coded. `coordinates` (q, 1 + p) are theirs in it.
    """

    def __init__(self, columns: Floats, family: Family) -> None:
        centred = columns - columns.mean(axis=0)
        lengths = np.linalg.norm(centred, axis=0)
        self.lengths = np.where(lengths > 1e-12 * np.linalg.norm(columns, axis=0), lengths, np.inf)
        design = np.column_stack([np.full(len(columns), len(columns) ** -0.5), centred / self.lengths])
        directions, sizes, _ = np.linalg.svd(design, full_matrices=False)
        self.family, self.basis = family, np.ascontiguousarray(directions[:, sizes > _ALIASED])
        self.coordinates, self.size = self.basis.T @ design, self.basis.shape[1]
        rows, cols = np.triu_indices(self.size)
        self._products = self.basis[:, rows] * self.basis[:, cols]
        self._places = np.empty((self.size, self.size), dtype=np.intp)
        self._places[rows, cols] = self._places[cols, rows] = np.arange(len(rows))

    def split(self, columns: list[int]) -> tuple[Floats, Floats]:
        """Orthonormal coordinates of the model without these columns, and of what they add to it."""
        directions, sizes, _ = np.linalg.svd(np.delete(self.coordinates, np.add(columns, 1), axis=1))
        rank = (sizes > _ALIASED).sum()
        added = directions[:, rank:]
        signs = np.where(self.coordinates[:, columns[0] + 1] @ added < 0, -1.0, 1.0)
        return np.ascontiguousarray(directions[:, :rank]), added * signs

    def gram(self, weights: Floats) -> Floats:
        return np.take(weights @ self._products, self._places, axis=1)

    def precision(self, n_values: int) -> float:
        """The prior's, for a coefficient of an orthonormal basis on this many values."""
        return _JITTER if self.family.free_dispersion else 1 / (n_values * _PRIOR_DEVIATION**2)

    def fit(
        self, observed: Observed, tolerance: float, span: Floats | None = None, near: Fit | None = None
    ) -> Fit:
        """Fit within `span`, until a step is shorter than `tolerance` standard errors.

        `near` is the fit of a wider model.
        """
        span = np.eye(self.size) if span is None else span
        (n_edges, n_rows), active = observed.totals.shape, np.arange(len(observed.totals))
        coefficients = np.zeros((n_edges, self.size))
        if near is not None:
            coefficients = self.step(near.gram, (near.gram @ near.coefficients[..., None])[..., 0], span)
        result = None
        for _ in range(_MOST_STEPS):
            totals, counts, offsets = (own if result is None else own[active] for own in observed)
            own = coefficients[active]
            _, fitted, weights = moments(self.family, own @ self.basis.T + offsets, counts)
            residuals, gram = totals - fitted, self.gram(weights)
            if result is None:
                result = Fit(coefficients, residuals, weights, gram)
            else:
                result.residuals[active], result.weights[active], result.gram[active] = (
                    residuals,
                    weights,
                    gram,
                )
            gradient = residuals @ self.basis - self.precision(n_rows) * own
            step = self.step(gram, gradient, span)
            coefficients[active] += self.damped(step, self.basis)
            active = self.unsettled(active, (step * gradient).sum(axis=1), residuals, weights, tolerance)
            if not len(active) or self.family.free_dispersion:
                break
        assert result is not None
        if self.family.free_dispersion:  # One step is exact, and leaves the weights as they were.
            result.residuals[:] -= result.weights * (step @ self.basis.T)
        return result

    def step(self, gram: Floats, gradient: Floats, span: Floats) -> Floats:
        curvature = span.T @ gram @ span + self.precision(len(self.basis)) * np.eye(span.shape[1])
        return np.asarray(np.linalg.solve(curvature, (gradient @ span)[..., None])[..., 0] @ span.T)

    def damped(self, step: Floats, basis: Floats) -> Floats:
        if self.family.free_dispersion:
            return step
        longest = np.abs(step @ basis.T).max(axis=1, keepdims=True)
        return np.asarray(step / np.maximum(longest / _LONGEST_STEP, 1.0))

    def unsettled(
        self, active: Integers, gains: Floats, residuals: Floats, weights: Floats, tolerance: float
    ) -> Integers:
        return active[gains > tolerance**2 * (dispersion(residuals, weights) + 1e-6)]

    def kept_by_weights(self, fit: Fit, span: Floats) -> Floats:
        """(edge,): the variance that a flipped score keeps under this fit's weights, over equal weights'.

        On a rare edge a few rows have most of the weight, so the fit follows them closely. No single edge
        notices the loss, but a sum over thousands does.
        """
        curvature = span.T @ fit.gram @ span + self.precision(len(self.basis)) * np.eye(span.shape[1])
        inverse, squares = span @ np.linalg.inv(curvature) @ span.T, fit.residuals**2
        # Weighted by the squared residuals: the leverages, and the squared norms of the hat matrix's rows.
        leverages = np.sum(inverse * self.gram(squares * fit.weights), axis=(1, 2))
        norms = np.sum((inverse @ self.gram(fit.weights**2) @ inverse) * self.gram(squares), axis=(1, 2))
        equal = squares @ (1 - ((self.basis @ span) ** 2).sum(axis=1))
        kept = squares.sum(axis=1) - 2 * leverages + norms
        return np.asarray(np.clip(kept / np.maximum(equal, 1e-300), 0.0, 2.0))

    def partial_out(self, fit: Fit, residuals: Floats, span: Floats, term: Floats) -> tuple[Array, Array]:
        """The term's (edge, d, N) columns and the (edge, K, N) residuals, both free of `span`."""
        n_edges, n_series, n_rows = residuals.shape
        reduced = span.T @ fit.gram
        curvature = reduced @ span
        jitter = _JITTER * np.trace(curvature, axis1=1, axis2=2) + 1e-100
        curvature += jitter[:, None, None] * np.eye(span.shape[1])
        basis = self.basis.astype(residuals.dtype, copy=False)
        sums = (residuals.reshape(-1, n_rows) @ basis @ span).reshape(n_edges, n_series, -1)
        solved = np.linalg.solve(curvature, np.concatenate([reduced @ term, sums.swapaxes(1, 2)], axis=2))
        slopes, width = solved.swapaxes(1, 2) @ span.T, term.shape[1]
        columns = (term.T - slopes[:, :width]).reshape(-1, self.size) @ self.basis.T
        fitted = (slopes[:, width:].reshape(-1, self.size).astype(basis.dtype) @ basis.T).reshape(
            residuals.shape
        )
        fitted *= fit.weights.astype(basis.dtype, copy=False)[:, None]
        return columns.reshape(n_edges, width, n_rows), np.subtract(residuals, fitted, out=fitted)


def dispersion(residuals: Floats, weights: Floats) -> Floats:
    """A ratio of sums, which one event at a tiny fitted mean cannot inflate."""
    flat = residuals.reshape(len(residuals), -1)
    return np.asarray(np.vecdot(flat, flat) / np.maximum(weights.sum(axis=1), 1e-100))
