"""A fitted model of any method, reduced to what prediction needs. It needs only NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from model_core.arrays import Array, Booleans, Floats, Integers
from model_core.data.edges import Edges
from model_core.design.basis import SplineBasis, check_times
from model_core.design.scaling import Scaling, as_covariates
from model_core.errors import InputError
from model_core.families import Family
from model_core.results.factors import Factors
from model_core.results.intervals import Bands, check_level
from model_core.results.layers import EdgeChoice, Layers
from model_core.results.sparse_means import SharedMeans, SparseMeans

# Work is done in blocks of about this many numbers, which stay in the cache and bound the memory.
_BLOCK_CELLS = 2**17
# Up to this size the baseline's means at the fitted times are kept for the next prediction.
_MOST_KEPT_CELLS = 2**23


class _Sparse(NamedTuple):
    """The S edges that have a tube in `slope_values`, and the C columns that these belong to."""

    positions: Integers
    columns: Integers
    slopes: Floats  # (C, K, S)


class _Block(NamedTuple):
    """Some subjects and times of an answer, with their scaled covariates and their splines."""

    place: tuple[slice, slice]
    x: Floats
    phi: Floats


@dataclass(frozen=True, eq=False)
class Predictor:
    """link(mean of edge e at t) = phi(t) . (baseline[e] + sum over l of scaled x[l] * slopes[l, e]).

    `baseline` is CP factors or (E, K) tubes. Only non-zero slope tubes are kept: row s of
    `slope_index` (S, 2) gives the covariate and the edge of row s of `slope_values` (S, K).
    `dense` adds effects that are on every edge, so read a column's whole effect with `effect_tubes`.
    Methods take raw covariates X (M, p), and `edges` as positions in `self.edges`.
    """

    family: Family
    edges: Edges
    basis: SplineBasis
    times: Floats
    scaling: Scaling
    baseline: Factors | Floats
    slope_index: Integers
    slope_values: Floats
    dispersion: float = 1.0
    dense: Layers | None = None
    bands: Bands | None = None

    @staticmethod
    def sparse_slopes(slopes: Floats) -> tuple[Integers, Floats]:
        """`slope_index` and `slope_values` of dense (p, E, K) slopes."""
        selected = np.any(slopes != 0, axis=2)
        return np.argwhere(selected), slopes[selected]

    @property
    def n_covariates(self) -> int:
        return len(self.scaling.center)

    @cached_property
    def baseline_tubes(self) -> Floats:
        """(E, K)."""
        return self.baseline.tubes(self.edges) if isinstance(self.baseline, Factors) else self.baseline

    @property
    def selected(self) -> Booleans:
        """(p, E): where there is a tube beside the `dense` effects."""
        selected = np.zeros((self.n_covariates, self.edges.count), dtype=bool)
        selected[tuple(self.slope_index.T)] = True
        return selected

    @property
    def dense_columns(self) -> Integers:
        return np.empty(0, dtype=np.int64) if self.dense is None else self.dense.columns

    @property
    def has_intervals(self) -> bool:
        return self.bands is not None

    def effect_tubes(self, column: int) -> Floats:
        """(E, K): one column's whole effect, for one unit of the scaled covariate."""
        shape, own = (self.edges.count, self.basis.size), self.slope_index[:, 0] == column
        tubes = np.zeros(shape) if self.dense is None else self.dense.tubes(column)
        tubes[self.slope_index[own, 1]] += self.slope_values[own]
        return tubes

    def slope_tubes(self) -> Floats:
        """(p, E, K): `effect_tubes` of every column."""
        slopes = np.empty((self.n_covariates, self.edges.count, self.basis.size))
        for column, tubes in enumerate(slopes):
            tubes[:] = self.effect_tubes(column)
        return slopes

    def linear_predictor(
        self, X: ArrayLike, times: ArrayLike | None = None, edges: Integers | None = None
    ) -> Floats:
        """(M, T, edge) on the link scale."""
        x, at, chosen = self._scaled(X), self._times(times), self._chosen(edges)
        eta = np.empty((len(x), len(at), self._count(chosen)))
        for block in self._blocks(x, times, eta.shape[2]):
            eta[block.place] = self.scaled_predictor(block.x, block.phi, chosen)
        return eta

    def scaled_predictor(self, x: Floats, phi: Floats, edges: EdgeChoice = slice(None)) -> Floats:
        """`linear_predictor` in one piece, from scaled covariates and the splines' values (T, K)."""
        baseline, (positions, columns, slopes) = self._baseline_by_spline[:, edges], self._sparse
        eta = None if self.dense is None else self.dense.curves(x, phi, edges)
        places = self._sparse_places[edges]
        if len(varies := np.flatnonzero(places >= 0)) == 0:
            if eta is None:
                return np.tile(phi @ baseline, (len(x), 1, 1))
            return np.add(eta, phi @ baseline, out=eta)
        if not np.array_equal(places[varies], np.arange(len(positions))):
            slopes = slopes[:, :, places[varies]]
        shifts = (x[:, columns] @ slopes.reshape(len(columns), -1)).reshape(len(x), -1, len(varies))
        if len(varies) == len(places):
            tubes = np.add(shifts, baseline, out=shifts)
        else:
            tubes = np.tile(baseline, (len(x), 1, 1))
            tubes[:, :, varies] += shifts
        return phi @ tubes if eta is None else np.add(eta, phi @ tubes, out=eta)

    def tube_parts(self, x: Floats, edges: slice) -> tuple[Floats, Floats, Floats, Integers, Floats]:
        """What adds up to the spline coefficients of subjects with scaled covariates `x`.

        These are the baseline (K, edge), the dense effects as `weighted_profiles`, the S places among the
        edges that have a sparse slope, and what those slopes add (M, K, S).
        """
        baseline, places = (
            np.ascontiguousarray(self._baseline_by_spline[:, edges]),
            self._sparse_places[edges],
        )
        dense = np.empty((0, self.basis.size)), np.empty((len(x), 0, len(places)))
        if self.dense is not None:
            dense = self.dense.weighted_profiles(x, edges)
        varies, (_, columns, slopes) = np.flatnonzero(places >= 0), self._sparse
        return baseline, *dense, varies, np.tensordot(x[:, columns], slopes[:, :, places[varies]], 1)

    def predict(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        edges: Integers | None = None,
        *,
        dtype: DTypeLike = np.float64,
        out: Array | None = None,
    ) -> Floats:
        """Means as (M, T, n, n) with a zero diagonal, or as (M, T, edge) where `edges` are given.

        They are computed in float64 and written to `out`, which must be contiguous, or as `dtype`.
        """
        x, chosen = self._scaled(X), self._chosen(edges)
        means = self._answer(len(x), times, edges, dtype, out)
        if edges is None and self._is_sparse:
            self._predict_sparse(x, times, means)
        else:
            for block in self._blocks(x, times, self._count(chosen)):
                eta = self.scaled_predictor(block.x, block.phi, chosen)
                self._write(self.family.mean(eta), means[block.place])
        return means

    def predict_short(self, X: ArrayLike) -> SparseMeans | Floats:
        """`predict` at the fitted times and on all edges, in short form where the model has one."""
        if not self._is_sparse or self._shared is None:
            return self.predict(X)
        x = self._scaled(X)
        own = np.empty((len(x), len(self.times), len(self._sparse.positions)))
        for place, means in self._own_means(x, None):
            own[place] = means
        return SparseMeans(self._shared, own)

    def predict_interval(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        edges: Integers | None = None,
        level: float = 0.95,
        *,
        dtype: DTypeLike = np.float64,
    ) -> tuple[Floats, Floats]:
        """The lower and the upper pointwise bound of the means, each shaped as `predict` is."""
        bands, level = self._bands(), check_level(level)
        x, chosen = self._scaled(X), self._chosen(edges)
        lower, upper = (self._answer(len(x), times, edges, dtype, None) for _ in range(2))
        for block in self._blocks(x, times, self._count(chosen)):
            means = self.family.mean(self.scaled_predictor(block.x, block.phi, chosen))
            bounds = bands.around_means(self.family, means, block.x, block.phi, chosen, level)
            for bound, answer in zip(bounds, (lower, upper), strict=True):
                self._write(bound, answer[block.place])
        return lower, upper

    def effect_bands(
        self, column: int, edges: Integers | None = None, level: float = 0.95
    ) -> tuple[Floats, Floats]:
        """Bounds (edge, T) that hold an edge's whole effect curve at the fitted times, with chance `level`.

        They are on the link scale, for one unit of the scaled covariate, as `effect_tubes` is.
        """
        bands, level, phi = self._bands(), check_level(level), self._fitted_phi
        chosen = np.arange(self.edges.count)[self._chosen(edges)]
        typical = self.scaled_predictor(bands.center[None], phi, chosen)[0]
        curves = np.stack([typical, phi @ self.effect_tubes(column)[chosen].T])
        lower, upper = bands.around_effects(self.family, column, curves, phi, chosen, level)
        return lower.T, upper.T

    def _scaled(self, X: ArrayLike) -> Floats:
        return self.scaling.apply(as_covariates(X, n_columns=self.n_covariates))

    def _times(self, times: ArrayLike | None) -> Floats:
        return self.times if times is None else check_times(times)

    def _chosen(self, edges: Integers | None) -> EdgeChoice:
        return slice(None) if edges is None else np.asarray(edges, dtype=np.int64)

    def _count(self, edges: EdgeChoice) -> int:
        return self.edges.count if isinstance(edges, slice) else len(edges)

    def _bands(self) -> Bands:
        if self.bands is None:
            raise InputError(
                "This model has no intervals.",
                "interval",
                'Fit it with AdaptiveDNetReg (the method "adaptive"), which has them.',
            )
        return self.bands

    def _answer(
        self, count: int, times: ArrayLike | None, edges: Integers | None, dtype: DTypeLike, out: Array | None
    ) -> Array:
        cells = (self.edges.n_nodes,) * 2 if edges is None else (len(edges),)
        shape = (count, len(self._times(times)), *cells)
        if out is not None and (out.shape != shape or not out.flags.c_contiguous):
            raise InputError(f"out must be a contiguous array of shape {shape}, got {out.shape}.", "out")
        return np.empty(shape, dtype) if out is None else out

    def _time_blocks(self, times: ArrayLike | None, width: int) -> Iterator[tuple[slice, Floats]]:
        at, size = self._times(times), self.basis.size
        # No fewer times than splines, or summing the tubes would cost more than the curves.
        step = max(size, _BLOCK_CELLS // max(width, size))
        for start in range(0, len(at), step):
            span = slice(start, start + step)
            yield span, self._fitted_phi[span] if times is None else self.basis.evaluate(at[span])

    def _blocks(self, x: Floats, times: ArrayLike | None, width: int) -> Iterator[_Block]:
        size = self.basis.size
        for span, phi in self._time_blocks(times, width):
            step = max(1, _BLOCK_CELLS // (max(len(phi), size) * max(width, size, self.n_covariates)))
            for start in range(0, len(x), step):
                yield _Block((slice(start, start + step), span), x[start : start + step], phi)

    def _write(self, values: Floats, answer: Array) -> None:
        """Values by edge, into an answer that is by edge too or else a matrix."""
        if answer.ndim == values.ndim:
            answer[...] = values
            return
        np.take(values.astype(answer.dtype, copy=False), self.edges.index, -1, answer, mode="wrap")
        nodes = np.arange(self.edges.n_nodes)
        answer[..., nodes, nodes] = 0

    def _predict_sparse(self, x: Floats, times: ArrayLike | None, means: Array) -> None:
        """Only the edges with a slope differ between subjects, and they are few."""
        if times is None and self._shared is not None:
            means[:] = self._shared.means
        else:
            for span, phi in self._time_blocks(times, self.edges.count):
                means[:, span] = self._baseline_means(phi)
        flat = means.reshape(*means.shape[:2], self.edges.n_nodes**2)
        for place, own in self._own_means(x, times):
            for cells in self._sparse_cells:
                flat[(*place, cells)] = own

    def _own_means(self, x: Floats, times: ArrayLike | None) -> Iterator[tuple[tuple[slice, slice], Floats]]:
        """The means on the edges that have a slope, by blocks of subjects and times."""
        (positions, columns, slopes), baseline = self._sparse, self._sparse_baseline
        for block in self._blocks(x, times, len(positions)) if len(positions) else ():
            shifts = (block.x[:, columns] @ slopes.reshape(len(columns), -1)).reshape(-1, *baseline.shape)
            yield block.place, self.family.mean(block.phi @ (baseline + shifts))

    def _baseline_means(self, phi: Floats) -> Floats:
        return self.edges.to_matrix(self.family.mean(phi @ self._baseline_by_spline))

    @cached_property
    def _fitted_phi(self) -> Floats:
        return self.basis.evaluate(self.times)

    @cached_property
    def _is_sparse(self) -> bool:
        return self.dense is None and 2 * len(self._sparse.positions) <= self.edges.count

    @cached_property
    def _shared(self) -> SharedMeans | None:
        if len(self.times) * self.edges.n_nodes**2 > _MOST_KEPT_CELLS:
            return None
        return SharedMeans(self._baseline_means(self._fitted_phi), self._sparse_cells)

    @cached_property
    def _baseline_by_spline(self) -> Floats:
        return np.ascontiguousarray(self.baseline_tubes.T)

    @cached_property
    def _sparse(self) -> _Sparse:
        columns, rows = np.unique(self.slope_index[:, 0], return_inverse=True)
        positions, places = np.unique(self.slope_index[:, 1], return_inverse=True)
        slopes = np.zeros((len(columns), self.basis.size, len(positions)))
        slopes[rows, :, places] = self.slope_values
        return _Sparse(positions, columns, slopes)

    @cached_property
    def _sparse_places(self) -> Integers:
        """(E,): each edge's place in `_sparse`, or -1."""
        places = np.full(self.edges.count, -1)
        places[self._sparse.positions] = np.arange(len(self._sparse.positions))
        return places

    @cached_property
    def _sparse_baseline(self) -> Floats:
        return self._baseline_by_spline[:, self._sparse.positions]

    @cached_property
    def _sparse_cells(self) -> list[Integers]:
        return [
            cells[self._sparse.positions] for cells in (self.edges.cells, self.edges.mirrors) if len(cells)
        ]
