"""A quasi-likelihood regression of the subjects' means, for many edges at once. Edges are the first axis."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.subject_means import SubjectMeans
from model_core.families import Family
from model_core.inference.edges import stacks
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
    """`residuals` and `weights` (edge, N), and `gram` (q, q, edge), are from before the last step."""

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
        # The levels of a factor share no row, so most of their products vanish and need not be summed.
        levels = _disjoint_levels(columns)
        directions, sizes, _ = np.linalg.svd(design - levels @ (levels.T @ design), full_matrices=False)
        self.family, self.basis = family, np.hstack([levels, directions[:, sizes > _ALIASED]])
        self.coordinates, self.size = self.basis.T @ design, self.basis.shape[1]
        rows, cols = np.triu_indices(self.size)
        rows, cols = (own[(rows == cols) | (cols >= levels.shape[1])] for own in (rows, cols))
        self._products = np.vstack([self.basis.T[rows] * self.basis.T[cols], np.zeros(len(columns))])
        self._places = np.full((self.size, self.size), len(rows))
        self._places[rows, cols] = self._places[cols, rows] = np.arange(len(rows))

    def split(self, columns: list[int]) -> tuple[Floats, Floats]:
        """Orthonormal coordinates of the model without these columns, and of what they add to it."""
        directions, sizes, _ = np.linalg.svd(np.delete(self.coordinates, np.add(columns, 1), axis=1))
        rank = (sizes > _ALIASED).sum()
        added = directions[:, rank:]
        signs = np.where(self.coordinates[:, columns[0] + 1] @ added < 0, -1.0, 1.0)
        return np.ascontiguousarray(directions[:, :rank]), added * signs

    def gram(self, weights: Floats) -> Floats:
        return np.asarray((self._products @ weights.T)[self._places])

    def precision(self, n_values: int) -> float:
        """The prior's, for a coefficient of an orthonormal basis on this many values."""
        return _JITTER if self.family.free_dispersion else 1 / (n_values * _PRIOR_DEVIATION**2)

    def fit(
        self, observed: Observed, tolerance: float, barred: Floats | None = None, near: Fit | None = None
    ) -> Fit:
        """Fit without the `barred` directions, until a step is shorter than `tolerance` standard errors.

        `near` is the fit of a wider model.
        """
        (n_edges, n_rows), active = observed.totals.shape, np.arange(len(observed.totals))
        coefficients = np.zeros((n_edges, self.size))
        if near is not None:
            coefficients = self.step(near.gram, np.einsum("abe,eb->ea", near.gram, near.coefficients), barred)
        result = None
        for _ in range(_MOST_STEPS):
            totals, counts, offsets = (own if result is None else own[active] for own in observed)
            own = coefficients[active]
            eta = own @ self.basis.T
            _, fitted, weights = moments(self.family, np.add(eta, offsets, out=eta), counts)
            residuals, gram = np.subtract(totals, fitted, out=fitted), self.gram(weights)
            if result is None:
                result = Fit(coefficients, residuals, weights, gram)
            else:
                result.residuals[active], result.weights[active] = residuals, weights
                result.gram[..., active] = gram
            gradient = residuals @ self.basis - self.precision(n_rows) * own
            step = self.step(gram, gradient, barred)
            coefficients[active] += self.damped(step, self.basis)
            active = self.unsettled(active, (step * gradient).sum(axis=1), residuals, weights, tolerance)
            if not len(active) or self.family.free_dispersion:
                break
        assert result is not None
        if self.family.free_dispersion:  # One step is exact, and leaves the weights as they were.
            result.residuals[:] -= result.weights * (step @ self.basis.T)
        return result

    def step(self, gram: Floats, gradient: Floats, barred: Floats | None = None) -> Floats:
        return self._solve(gram, gradient.T[:, None], barred)[:, 0].T

    def inverse(self, gram: Floats, barred: Floats | None = None) -> Floats:
        """(edge, q, q): of the curvature, the prior's included."""
        identity = np.broadcast_to(np.eye(self.size)[..., None], gram.shape)
        return np.ascontiguousarray(self._solve(gram, identity, barred).T)

    def _solve(self, gram: Floats, right: Floats, barred: Floats | None) -> Floats:
        barred = np.empty((self.size, 0)) if barred is None else barred
        return stacks.solve(gram, right, barred, self.precision(len(self.basis)))

    def damped(self, step: Floats, basis: Floats) -> Floats:
        if self.family.free_dispersion:
            return step
        # Most steps are too short to be long in any row.
        long = np.vecdot(step, step) * np.vecdot(basis, basis).max() > _LONGEST_STEP**2
        longest = np.zeros((len(step), 1))
        longest[long] = np.abs(step[long] @ basis.T).max(axis=1, keepdims=True)
        return np.asarray(step / np.maximum(longest / _LONGEST_STEP, 1.0))

    def unsettled(
        self, active: Integers, gains: Floats, residuals: Floats, weights: Floats, tolerance: float
    ) -> Integers:
        return active[gains > tolerance**2 * (dispersion(residuals, weights) + 1e-6)]

    def kept_by_weights(self, fit: Fit, term: Floats) -> Floats:
        """(edge,): the variance that a flipped score keeps under this fit's weights, over equal weights'.

        On a rare edge a few rows have most of the weight, so the fit follows them closely. No single edge
        notices the loss, but a sum over thousands does.
        """
        inverse, squares = self.inverse(fit.gram, term), fit.residuals**2
        # Weighted by the squared residuals: the leverages, and the squared norms of the hat matrix's rows.
        leverages = np.einsum("eab,abe->e", inverse, self.gram(squares * fit.weights))
        hats = inverse @ np.ascontiguousarray(self.gram(fit.weights**2).transpose(2, 0, 1)) @ inverse
        norms = np.einsum("eab,abe->e", hats, self.gram(squares))
        equal = squares @ (1 - (self.basis**2).sum(axis=1) + ((self.basis @ term) ** 2).sum(axis=1))
        kept = squares.sum(axis=1) - 2 * leverages + norms
        return np.asarray(np.clip(kept / np.maximum(equal, 1e-300), 0.0, 2.0))

    def partial_out(self, fit: Fit, residuals: Floats, term: Floats) -> tuple[Array, Array]:
        """The (edge, d, q) coordinates of the term's columns, made free of all other columns.

        Then those others' fit of the (edge, K, N) residuals, which has yet to be multiplied by the weights.
        """
        (n_edges, n_series, n_rows), width = residuals.shape, term.shape[1]
        basis = self.basis.astype(residuals.dtype, copy=False)
        sums = (residuals.reshape(-1, n_rows) @ basis).reshape(n_edges, n_series, -1).T
        ridge = _JITTER * np.trace(fit.gram) + 1e-100
        slopes = stacks.solve(fit.gram, np.hstack([term.T @ fit.gram, sums]), term, ridge).T
        fitted = slopes[:, width:].reshape(-1, self.size).astype(basis.dtype) @ basis.T
        return np.ascontiguousarray(term.T - slopes[:, :width]), fitted.reshape(residuals.shape)


def _disjoint_levels(columns: Floats) -> Floats:
    """(N, c), orthonormal: the indicators that have no row in common, the rarest first, and their rest."""
    taken, levels = np.zeros(len(columns), dtype=bool), []
    indicators = [own == 1 for own in columns.T if np.isin(own, (0, 1)).all()]
    for own in sorted(indicators, key=np.count_nonzero):
        if own.any() and not (own & taken).any():
            levels.append(own)
            taken |= own
    chosen = np.column_stack([*levels, ~taken] if not taken.all() else levels)
    return np.asarray(chosen / np.sqrt(chosen.sum(axis=0)))


def dispersion(residuals: Floats, weights: Floats) -> Floats:
    """A ratio of sums, which one event at a tiny fitted mean cannot inflate."""
    flat = residuals.reshape(len(residuals), -1)
    return np.asarray(np.vecdot(flat, flat) / np.maximum(weights.sum(axis=1), 1e-100))
