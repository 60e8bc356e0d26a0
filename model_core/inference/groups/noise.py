"""Whether one group is noisier than the other, and a distance that does not mind.

Permuting mixes noisy and quiet subjects, so a small noisy group lies further from the other than its permuted
copies do, though both have one mean. A distance that is divided by its own standard error in every split is
free of this (Chung and Romano 2013). A sparse or low-rank fit has no standard error, so this distance comes
from least squares on each edge, whatever the method.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Booleans, Floats, Integers, Progress
from model_core.data.cohort import Cohort
from model_core.inference.groups.evidence import Distances
from model_core.runtime.chunk_progress import chunk_progress
from model_core.runtime.threads import run_chunks, serial_blas

_MOST_WAVES = 10
_CHUNK_VALUES = 2**20
_MAX_FILLS = 30
# Of the variance that equal noise would give. A group that never has a rare edge would otherwise have none.
_LEAST_VARIANCE = 0.25
# Of a wave's mean square: a smaller residual variance is rounding.
_ROUNDING = 1e-11
# In standard deviations over permutations: a difference in noise on many edges together, and on one.
_WIDE_LIMIT, _EDGE_LIMIT = 1.5, 2.0
_NOISE_SPLITS = 200


class Noise(NamedTuple):
    """`levels` (N, E) is each subject's noise about their own group's fit, with a mean near 1 on each edge.

    `studentised` (splits, rows, E) has squared distances in standard errors.
    """

    levels: Array
    studentised: Distances


def measure_noise(
    cohort: Cohort, design: Floats, n_rows: int, splits: Booleans, units: Integers, progress: Progress
) -> Noise:
    """`splits` (splits, N) starts with the observed groups. The first `n_rows` of `design` are compared."""
    n_edges, second = cohort.layout.edges.count, splits[0]
    advance = chunk_progress(progress, n_edges, "measuring the groups' noise")
    with serial_blas:
        waves = _Waves(cohort)
        together = _span(design)
        apart = _span(np.hstack([design * second[:, None], design * ~second[:, None]]))
        levels = np.empty((len(design), n_edges), dtype=np.float32)
        cells = np.unique(2 * units + second, return_inverse=True)[1]

        def own_noise(start: int, stop: int) -> None:
            residuals = waves.residuals(apart, slice(start, stop))[0]
            levels[:, start:stop] = _levels(residuals, apart, cells, waves.weights)
            advance(stop // 4)

        run_chunks(own_noise, n_edges, max(1, _CHUNK_VALUES // (len(design) * waves.width)))
        ones, others = _pairs(units)
        contrasts = _contrasts(design, n_rows, splits)
        repair = _leverage_repair(together, units, levels.mean(axis=1, dtype=float))[ones] * (
            1 + (ones < others)
        )
        pair_weights = contrasts[:, ones] * contrasts[:, others] * repair.astype(np.float32)
        floors = _LEAST_VARIANCE * np.square(contrasts).sum(axis=1)[:, None, None]
        studentised = np.empty((len(splits), n_rows, n_edges), dtype=np.float32)

        def studentise(start: int, stop: int) -> None:
            residuals, variance = waves.residuals(together, slice(start, stop))
            flat, shape = residuals.reshape(len(design), -1), (-1, *residuals.shape[1:])
            products = np.square(flat) if len(ones) == len(flat) else flat[ones] * flat[others]
            errors = np.maximum((pair_weights @ products).reshape(shape), floors * variance + 1e-30)
            ratios = np.square(contrasts @ flat).reshape(shape) / errors
            studentised[..., start:stop] = (waves.weights @ ratios).reshape(len(splits), n_rows, -1)
            advance((n_edges + 3 * stop) // 4)

        widest = max(len(contrasts), len(ones)) * waves.width
        run_chunks(studentise, n_edges, max(8, _CHUNK_VALUES // widest))
    return Noise(levels, studentised)


def find_unequal_noise(levels: Array, splits: Booleans, members: list[Integers]) -> tuple[Booleans, Booleans]:
    """The edges, and the subgraphs, on which the observed groups' noise may differ.

    A false alarm only costs a little power, so slight evidence will do.
    """
    splits = splits[:_NOISE_SPLITS]
    contrasts = (splits - splits.mean(axis=0)).astype(np.float32)
    with serial_blas:
        differences = contrasts @ levels

    def stands_out(values: Array, limit: float) -> Booleans:
        return np.asarray(np.abs(values[0]) > limit * values[1:].std(axis=0))

    everywhere = stands_out(differences.mean(axis=1), _WIDE_LIMIT)
    subgraphs = [stands_out(differences[:, edges].mean(axis=1), _WIDE_LIMIT) for edges in members]
    return everywhere | stands_out(differences, _EDGE_LIMIT), everywhere | np.array(subgraphs, dtype=bool)


class _Waves:
    """Each subject's curves as sums of orthogonal waves, from steady to quick, whose noises hardly correlate.

    Slow waves count for more, since most effects are slow.
    """

    def __init__(self, cohort: Cohort) -> None:
        layout = cohort.layout
        basis, lengths, axes = np.linalg.svd(layout.phi, full_matrices=False)
        kept = lengths > 1e-4 * lengths[0]
        steps = np.diff(basis[np.argsort(layout.times)][:, kept], axis=0)
        rotation = np.linalg.eigh(steps.T @ steps)[1]
        self._cohort = cohort
        self._curves = (basis[:, kept] @ rotation).astype(np.float32)
        self._from_projections = (rotation.T / lengths[kept] @ axes[kept]).astype(np.float32)
        weights = 1 / np.arange(1, 1 + min(len(rotation), _MOST_WAVES), dtype=np.float32)
        self.weights = weights / weights.sum()
        self.width = len(layout.times) if len(cohort.missing.subjects) else len(rotation)

    def residuals(self, span: Array, edges: slice) -> tuple[Array, Array]:
        """(N, waves, edges) from a regression on the orthonormal `span`, and their variance over subjects."""
        missing, count = self._cohort.missing, len(self.weights)
        values = self._from_projections @ self._cohort.projections[:, :, edges]

        def fit(values: Array) -> Array:
            return np.asarray(span @ (span.T @ values.reshape(len(span), -1))).reshape(values.shape)

        if missing.bits[:, edges].any():
            self._fill(values, fit, edges)
        values = np.ascontiguousarray(values[:, :count])
        residuals = values - fit(values)
        variance = np.einsum("ike,ike->ke", residuals, residuals) / len(span)
        residuals[:, variance <= _ROUNDING * np.einsum("ike,ike->e", values, values) / len(span)] = 0
        return residuals, variance

    def _fill(self, values: Array, fit: Callable[[Array], Array], edges: slice) -> None:
        """Give each missing cell its fitted value, and fit again, until that changes little."""
        missing, curves = self._cohort.missing, self._curves
        gaps = np.unpackbits(missing.bits[:, edges], axis=2, count=len(curves), bitorder="little")
        gaps = np.ascontiguousarray(gaps.swapaxes(1, 2), dtype=np.float32)
        observed, filled = values[missing.subjects], np.zeros(1, dtype=np.float32)
        for _ in range(_MAX_FILLS):
            fitted = fit(values)
            before, filled = filled, curves.T @ (gaps * (curves @ fitted[missing.subjects]))
            values[missing.subjects] = observed + filled
            if np.square(filled - before).sum() <= 1e-2 * np.square(values - fitted).sum() / len(values):
                break


def _span(design: Floats) -> Array:
    basis, lengths, _ = np.linalg.svd(design, full_matrices=False)
    return np.ascontiguousarray(basis[:, lengths > 1e-8 * lengths[0]], dtype=np.float32)


def _levels(residuals: Array, span: Array, cells: Integers, weights: Array) -> Array:
    """The rows of a cell share their noise, so each is multiplied by the cell's sum and not by itself."""
    sums = residuals
    if cells.max() + 1 < len(cells):
        order, starts = np.argsort(cells, kind="stable"), np.cumsum(np.bincount(cells)) - np.bincount(cells)
        sums = np.add.reduceat(residuals[order], starts)[cells]
    leverage = np.minimum(np.bincount(cells, np.square(span).sum(axis=1)), 0.9)[cells]
    squares = residuals * sums
    squares *= (1 / (1 - leverage)).astype(np.float32)[:, None, None]
    scales = weights[:, None] / np.maximum(squares.mean(axis=0), 1e-30)
    return np.asarray(np.einsum("ike,ke->ie", squares, scales))


def _contrasts(design: Floats, n_rows: int, splits: Booleans) -> Array:
    """(splits x rows, N): each subject's weight in the difference between the groups' coefficients.

    The mean over the splits is taken off, since what all of them share is no evidence.
    """

    def differences() -> Iterator[Floats]:
        for second in splits:
            weights = np.empty((n_rows, len(design)))
            for members, sign in (second, 1), (~second, -1):
                own = design[members]
                weights[:, members] = sign * np.linalg.pinv(own.T @ own, 1e-10, True)[:n_rows] @ own.T
            yield weights.astype(np.float32)

    contrasts = np.array(list(differences()))
    return np.asarray(contrasts - contrasts.mean(axis=0)).reshape(-1, len(design))


def _pairs(units: Integers) -> tuple[Integers, Integers]:
    """Each pair of rows of one unit, and each row with itself. Their products add up to the variance."""
    order = np.argsort(units, kind="stable")
    ones, others = [np.arange(len(units))], [np.arange(len(units))]
    for gap in range(1, np.bincount(units).max()):
        same = units[order[:-gap]] == units[order[gap:]]
        ones.append(order[:-gap][same])
        others.append(order[gap:][same])
    return np.concatenate(ones), np.concatenate(others)


def _leverage_repair(span: Array, units: Integers, noise: Floats) -> Floats:
    """(N,): a unit's variance over that of its residuals, which the fit makes more like the others'."""
    noise = np.maximum((np.bincount(units, noise) / np.bincount(units))[units], 1e-6)
    leverage = np.bincount(units, np.square(span).sum(axis=1))[units]
    borrowed = np.bincount(units, np.sum(span @ (span.T * noise @ span) * span, axis=1))[units]
    return np.asarray(1 / np.maximum(1 - 2 * leverage + borrowed / noise, 0.1))
