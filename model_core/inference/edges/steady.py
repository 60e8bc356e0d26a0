"""The model in which every effect is steady: link(mean) = a[subject] + b(time), with `a` a regression.

Its residuals show what does change over time. They cannot be had by centring each subject's curve, since an
effect that is steady on the link scale rises and falls with the baseline on the scale of the data.
"""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.cohort import Cohort
from model_core.inference.edges.regression import Fit, Observed, Regression
from model_core.runtime.jit import kernel
from model_core.solver.cumulants import moments

# Each `a` is rounded to a grid. The residuals do not depend on it to first order, so a coarse one will do.
_GRID = 24
_TOLERANCE = 0.3
_SETTLED_LEVELS = 0.05
_MOST_STEPS = 25


class Contrasts:
    """Orthonormal `curves` (T, K) with mean zero that span the splines, the smoothest first."""

    def __init__(self, phi: Floats, times: Floats) -> None:
        self._means = phi.mean(axis=0)
        curves, sizes, directions = np.linalg.svd(phi - self._means, full_matrices=False)
        kept = sizes > 1e-4 * np.linalg.norm(phi)
        changes = np.diff(curves[np.argsort(times)][:, kept], axis=0)
        by_roughness = np.linalg.eigh(changes.T @ changes)[1]
        self.curves = curves[:, kept] @ by_roughness
        self._from_splines = by_roughness.T @ (directions[kept] / sizes[kept, None])

    def sums(self, projections: Array, totals: Floats) -> Floats:
        """(edge, N, K) sums of the data against the curves, from (N, splines, edge) projections."""
        values = np.empty((*totals.shape, projections.shape[1] + 1))
        values[..., :-1], values[..., -1] = np.ascontiguousarray(projections).transpose(2, 0, 1), totals
        weights = np.column_stack([self._from_splines, -self._from_splines @ self._means])
        return np.asarray((values.reshape(totals.size, -1) @ weights.T).reshape(*totals.shape, -1))


class Steady(NamedTuple):
    """`fit.residuals` are (edge, K, N), one series for each curve.

    `offsets` (edge, N) tell a regression of the means what the baseline does to them: it lifts or lowers a
    subject who lacks some times, and it bends the link.
    """

    fit: Fit
    offsets: Floats


def fit_steady(
    regression: Regression, contrasts: Contrasts, cohort: Cohort, edges: slice, observed: Observed, start: Fit
) -> Steady:
    curves, basis, family = contrasts.curves, regression.basis, regression.family
    (n_edges, n_rows), (n_times, size) = observed.totals.shape, curves.shape
    sums = contrasts.sums(cohort.projections[:, :, edges], observed.totals)
    bits = np.ascontiguousarray(cohort.missing.bits[:, edges].swapaxes(0, 1))
    places = np.full(n_rows, -1)
    places[cohort.missing.subjects] = np.arange(len(cohort.missing.subjects))
    with_ones, everything = np.column_stack([np.ones(n_times), curves]), np.eye(regression.size)

    coefficients, baseline = start.coefficients.copy(), np.zeros((n_edges, size))
    # Only weights can be so large or so small that their squares leave the range of float32.
    residuals = np.empty((n_edges, size, n_rows), dtype=float if family.free_dispersion else np.float32)
    fit = Fit(coefficients, residuals, *map(np.empty_like, start[2:]))
    expected, complete, rounded = np.empty((3, n_edges, n_rows))
    squares, active = np.empty(n_edges), np.arange(n_edges)
    for _ in range(_MOST_STEPS):
        levels = coefficients[active] @ basis.T + observed.offsets[active]
        grid, nodes = _rounded(levels)
        eta = grid[:, :, None] + (baseline[active] @ curves.T)[:, None]
        _, mean, variance = moments(family, eta, np.ones_like(eta))
        score, curvature = np.zeros((len(active), size)), np.zeros((len(active), size, size))
        slopes = np.empty((len(active), n_rows, size))
        _residuals(
            active, nodes, mean, variance, mean @ with_ones, variance @ with_ones, with_ones,
            observed.totals, sums, places, bits,
            fit.residuals, fit.weights, expected, squares, slopes, score, curvature,
        )  # fmt: skip
        rounded[active] = np.take_along_axis(grid, nodes, axis=1)
        complete[active] = np.take_along_axis(mean.sum(axis=2), nodes, axis=1)
        weights = fit.weights[active]
        fit.gram[active] = gram = regression.gram(weights)

        score -= regression.precision(n_times) * baseline[active]
        curvature += regression.precision(n_times) * np.eye(size)
        step = np.linalg.solve(curvature, score[..., None])[..., 0]
        spread = squares[active] / np.maximum(np.trace(curvature, axis1=1, axis2=2), 1e-100)
        moving = (step * score).sum(axis=1) > _TOLERANCE**2 * spread
        step = regression.damped(step, curves)
        baseline[active] += step
        if not family.free_dispersion:
            shift = weights * (levels - rounded[active]) + (slopes @ step[..., None])[..., 0]
            gradient = (observed.totals[active] - expected[active] - shift) @ basis
            gradient -= regression.precision(n_rows) * coefficients[active]
            step = regression.step(gram, gradient, everything)
            coefficients[active] += regression.damped(step, basis)
            moving |= (step * gradient).sum(axis=1) > _SETTLED_LEVELS**2 * weights.sum(axis=1)
        if not len(active := active[moving]):
            break

    def link(totals: Floats, counts: Floats | float) -> Floats:
        return family.link(family.smoothed_mean(1e6 * totals, 1e6 * counts))

    line = _nearest_line(rounded, link(complete, n_times), fit.weights)
    offsets = np.where(observed.counts > 0, link(expected, observed.counts) - line, 0.0)
    return Steady(fit, offsets)


def _rounded(levels: Floats) -> tuple[Floats, Integers]:
    low = levels.min(axis=1, keepdims=True)
    spacing = np.maximum(levels.max(axis=1, keepdims=True) - low, 1e-100) / (_GRID - 1)
    return low + spacing * np.arange(_GRID), ((levels - low) / spacing + 0.5).astype(np.int64)


def _nearest_line(x: Floats, y: Floats, weights: Floats) -> Floats:
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-100)
    x = x - np.vecdot(shares, x)[:, None]
    level = np.vecdot(shares, y)[:, None]
    slope = np.vecdot(shares * x, y - level) / np.maximum(np.vecdot(shares * x, x), 1e-100)
    return np.asarray(level + slope[:, None] * x)


@kernel
def _residuals(
    active: Integers, nodes: Integers, mean: Floats, variance: Floats, mean_sums: Floats,
    variance_sums: Floats, curves: Floats, totals: Floats, sums: Floats, places: Integers, bits: Array,
    residuals: Floats, weights: Floats, expected: Floats, squares: Floats, slopes: Floats, score: Floats,
    curvature: Floats,
) -> None:  # fmt: skip
    """Each subject's residual on each curve, less the part that its residual on the constant explains.

    `mean` and `variance` are (active edge, node, T), and the first of `curves` is the constant. `slopes`,
    `score` and `curvature` are the active edges' derivatives in the baseline.
    """
    n_times, size = curves.shape
    own_mean, own_variance = np.empty(size), np.empty(size)
    for a, edge in enumerate(active):
        node_means, node_variances = mean_sums[a], variance_sums[a]
        n_complete, by_time = np.zeros(len(node_means)), np.zeros(n_times)
        squares[edge] = 0.0
        for i, node in enumerate(nodes[a]):
            for k in range(size):
                own_mean[k], own_variance[k] = node_means[node, k], node_variances[node, k]
            if places[i] < 0:
                n_complete[node] += 1.0
            else:
                for t in range(n_times):
                    if bits[edge, places[i], t // 8] >> (t % 8) & 1:
                        for k in range(size):
                            own_mean[k] -= mean[a, node, t] * curves[t, k]
                            own_variance[k] -= variance[a, node, t] * curves[t, k]
                    else:
                        by_time[t] += variance[a, node, t]
            seen = own_variance[0] > 1e-9 * node_variances[node, 0]
            inverse = 1.0 / own_variance[0] if seen else 0.0
            weights[edge, i], expected[edge, i] = own_variance[0] * seen, own_mean[0] * seen
            shift = (totals[edge, i] - own_mean[0]) * inverse
            for k in range(1, size):
                residual = (sums[edge, i, k - 1] - own_mean[k] - own_variance[k] * shift) * seen
                residuals[edge, k - 1, i], slopes[a, i, k - 1] = residual, own_variance[k]
                score[a, k - 1] += residual
                squares[edge] += residual * residual
            if places[i] >= 0:
                _add_outer(curvature[a], own_variance, -inverse)
        for node, count in enumerate(n_complete):
            if count > 0:
                _add_outer(curvature[a], node_variances[node], -count / node_variances[node, 0])
                for t in range(n_times):
                    by_time[t] += count * variance[a, node, t]
        for t in range(n_times):
            _add_outer(curvature[a], curves[t], by_time[t])


@kernel
def _add_outer(matrix: Floats, vector: Floats, weight: float) -> None:
    """The vector's first entry, the constant's, is left out."""
    for j in range(len(matrix)):
        for k in range(len(matrix)):
            matrix[j, k] += weight * vector[j + 1] * vector[k + 1]
