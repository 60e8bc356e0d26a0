"""The model in which every effect is steady: link(mean) = a[subject] + b(time), with `a` a regression.

Its residuals show what does change over time. They cannot be had by centring each subject's curve, since an
effect that is steady on the link scale rises and falls with the baseline on the scale of the data.
"""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Booleans, Floats, Integers
from model_core.data.cohort import Cohort
from model_core.families import Family
from model_core.inference.edges.regression import Fit, Observed, Regression
from model_core.inference.edges.stacks import transposed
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
        """(edge, K, N) sums of the data against the curves, from (N, splines, edge) projections."""
        n_rows, n_splines, n_edges = projections.shape
        values = np.empty((n_edges, n_splines + 1, n_rows))
        by_edge = transposed(projections.swapaxes(0, 1).reshape(-1, n_edges))
        values[:, :-1], values[:, -1] = by_edge.reshape(n_edges, n_splines, n_rows), totals
        return np.asarray(np.column_stack([self._from_splines, -self._from_splines @ self._means]) @ values)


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
    with_ones = np.column_stack([np.ones(n_times), curves])

    baseline, lift = _first_baseline(family, curves, observed.totals, sums, places < 0)
    coefficients = start.coefficients + np.outer(lift, basis.sum(axis=0))
    # Only weights can be so large or so small that their squares leave the range of float32.
    residuals = np.empty((n_edges, size, n_rows), dtype=float if family.free_dispersion else np.float32)
    fit = Fit(coefficients, residuals, *map(np.empty_like, start[2:]))
    expected, complete, rounded = np.empty((3, n_edges, n_rows))

    def link(totals: Floats, counts: Floats | float) -> Floats:
        return family.link(family.smoothed_mean(1e6 * totals, 1e6 * counts))

    slopes, squares, active = np.empty(residuals.shape, np.float32), np.empty(n_edges), np.arange(n_edges)
    for _ in range(_MOST_STEPS):
        levels = coefficients[active] @ basis.T + observed.offsets[active]
        grid, nodes, own_rounded = _rounded(levels)
        eta = grid[:, :, None] + (baseline[active] @ curves.T)[:, None]
        _, mean, variance = moments(family, eta, np.ones_like(eta))
        score, curvature = np.zeros((len(active), size)), np.zeros((len(active), size, size))
        mean_sums, variance_sums = (with_ones.T @ own.swapaxes(1, 2) for own in (mean, variance))
        _residuals(
            active, nodes, mean, variance, mean_sums, variance_sums, with_ones,
            observed.totals, sums, places, bits,
            fit.residuals, fit.weights, expected, squares, slopes, score, curvature,
        )  # fmt: skip
        rounded[active] = own_rounded
        complete[active] = np.take(
            link(mean_sums[:, 0], n_times), nodes + _GRID * np.arange(len(active))[:, None]
        )
        weights = fit.weights[active]
        fit.gram[..., active] = gram = regression.gram(weights)

        score -= regression.precision(n_times) * baseline[active]
        curvature += regression.precision(n_times) * np.eye(size)
        step = np.linalg.solve(curvature, score[..., None])[..., 0]
        spread = squares[active] / np.maximum(np.trace(curvature, axis1=1, axis2=2), 1e-100)
        moving = (step * score).sum(axis=1) > _TOLERANCE**2 * spread
        step = regression.damped(step, curves)
        baseline[active] += step
        if not family.free_dispersion:
            shift = weights * (levels - own_rounded)
            shift += (step[:, None].astype(np.float32) @ slopes[: len(active)])[:, 0]
            gradient = (observed.totals[active] - expected[active] - shift) @ basis
            gradient -= regression.precision(n_rows) * coefficients[active]
            step = regression.step(gram, gradient)
            coefficients[active] += regression.damped(step, basis)
            moving |= (step * gradient).sum(axis=1) > _SETTLED_LEVELS**2 * weights.sum(axis=1)
        if not len(active := active[moving]):
            break

    line, lacking = _nearest_line(rounded, complete, fit.weights), cohort.missing.subjects
    offsets, counts = complete - line, observed.counts[:, lacking]
    offsets[:, lacking] = np.where(counts > 0, link(expected[:, lacking], counts) - line[:, lacking], 0.0)
    return Steady(fit, offsets)


def _first_baseline(
    family: Family, curves: Floats, totals: Floats, sums: Floats, complete: Booleans
) -> tuple[Floats, Floats]:
    """The complete subjects' mean curve on the link scale (edge, K), and how far it moves the level."""
    count = max(int(complete.sum()), 1)
    level = (totals @ (complete / count))[:, None] / len(curves)
    means = np.clip(level + sums @ (complete / count) @ curves.T, *family.mean_range)
    eta, flat = (family.link(family.smoothed_mean(count * own, count)) for own in (means, level))
    return (eta - flat) @ curves, (eta - flat).mean(axis=1)


def _rounded(levels: Floats) -> tuple[Floats, Array, Floats]:
    """Each edge's grid, then the node nearest to each level, and its value."""
    low = levels.min(axis=1, keepdims=True)
    spacing = np.maximum(levels.max(axis=1, keepdims=True) - low, 1e-100) / (_GRID - 1)
    nodes = ((levels - low) / spacing + 0.5).astype(np.uint8)
    return low + spacing * np.arange(_GRID), nodes, low + spacing * nodes


def _nearest_line(x: Floats, y: Floats, weights: Floats) -> Floats:
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-100)
    x = x - np.vecdot(shares, x)[:, None]
    level = np.vecdot(shares, y)[:, None]
    slope = np.vecdot(shares * x, y - level) / np.maximum(np.vecdot(shares * x, x), 1e-100)
    return np.asarray(level + slope[:, None] * x)


@kernel
def _residuals(
    active: Integers, nodes: Array, mean: Floats, variance: Floats, mean_sums: Floats,
    variance_sums: Floats, curves: Floats, totals: Floats, sums: Floats, places: Integers, bits: Array,
    residuals: Floats, weights: Floats, expected: Floats, squares: Floats, slopes: Array, score: Floats,
    curvature: Floats,
) -> None:  # fmt: skip
    """Each subject's residual on each curve, less the part that its residual on the constant explains.

    `mean` and `variance` are (active edge, node, T), their sums (active edge, curve, node), and the first of
    `curves` is the constant. `slopes`, `score` and `curvature` are derivatives in the active edges' baseline.
    """
    (n_times, size), n_rows = curves.shape, len(places)
    own_mean, own_variance = np.empty((size, n_rows)), np.empty((size, n_rows))
    shift, seen, vector = np.empty(n_rows), np.empty(n_rows), np.empty(size)
    for a, edge in enumerate(active):
        own_nodes, n_complete, by_time = nodes[a], np.zeros(_GRID), np.zeros(n_times)
        for k in range(size):
            node_means, node_variances = mean_sums[a, k], variance_sums[a, k]
            for i in range(n_rows):
                own_mean[k, i], own_variance[k, i] = node_means[own_nodes[i]], node_variances[own_nodes[i]]
        for i, node in enumerate(own_nodes):
            if places[i] < 0:
                n_complete[node] += 1.0
            else:
                for t in range(n_times):
                    if bits[edge, places[i], t // 8] >> (t % 8) & 1:
                        for k in range(size):
                            own_mean[k, i] -= mean[a, node, t] * curves[t, k]
                            own_variance[k, i] -= variance[a, node, t] * curves[t, k]
                    else:
                        by_time[t] += variance[a, node, t]
            seen[i] = own_variance[0, i] > 1e-9 * variance_sums[a, 0, node]
            inverse = 1.0 / own_variance[0, i] if seen[i] else 0.0
            weights[edge, i], expected[edge, i] = own_variance[0, i] * seen[i], own_mean[0, i] * seen[i]
            shift[i] = (totals[edge, i] - own_mean[0, i]) * inverse
            if places[i] >= 0:
                for k in range(size):
                    vector[k] = own_variance[k, i]
                _add_outer(curvature[a], vector, -inverse)
        total_squares = 0.0
        for k in range(size - 1):
            total, means, variances = 0.0, own_mean[k + 1], own_variance[k + 1]
            for i in range(n_rows):
                residual = (sums[edge, k, i] - means[i] - variances[i] * shift[i]) * seen[i]
                residuals[edge, k, i], slopes[a, k, i] = residual, variances[i]
                total += residual
                total_squares += residual * residual
            score[a, k] = total
        squares[edge] = total_squares
        for node, count in enumerate(n_complete):
            if count > 0:
                for k in range(size):
                    vector[k] = variance_sums[a, k, node]
                _add_outer(curvature[a], vector, -count / vector[0])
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
