"""The CP parametrisation of the baseline and its derivatives.

A point is (R, width): each row holds one component's source nodes, its target nodes where the network is
directed, and its time coefficients.
"""

from collections.abc import Callable

import numpy as np

from model_core.arrays import Array, Floats
from model_core.data.edges import Edges
from model_core.results.factors import Factors
from model_core.solver.baseline.cp_kernels import contract, expand, gather_sum, multiply_blocks, scatter
from model_core.solver.small_linalg import invert_stack


class CpSpace:
    def __init__(self, edges: Edges, size: int) -> None:
        n = edges.n_nodes
        self.edges, self.size, self.n = edges, size, n
        self.node_width = 2 * n if edges.directed else n
        self.sources = np.s_[:, :n]
        self.targets = np.s_[:, self.node_width - n : self.node_width]
        self.time = np.s_[:, self.node_width :]
        self.spline_pairs = np.tril_indices(size)
        # Undirected tubes are a matrix plus its transpose, so each supplies half.
        self.share = 1 / edges.copies
        # An undirected node factor stands for sources and targets alike, and pays the ridge for both.
        self.ridge_weights = np.r_[np.full(self.node_width, float(edges.copies)), np.ones(size)]

    def origin(self) -> Floats:
        return np.empty((0, self.node_width + self.size))

    def component(self, sources: Floats, targets: Floats, time: Floats) -> Floats:
        return np.concatenate([sources, targets, time] if self.edges.directed else [sources, time])[None]

    def sources_by_time(self, point: Floats) -> Floats:
        """(R, K * n)."""
        outer = point[self.time][:, :, None] * point[self.sources][:, None, :]
        return outer.reshape(len(point), self.size * self.n)

    def tubes(self, point: Floats) -> Floats:
        """(K, E)."""
        matrices = self.sources_by_time(point).T @ point[self.targets]
        return np.take(matrices.reshape(self.size, -1), self.edges.cells, axis=1)

    def matrices(self, tubes: Floats) -> Floats:
        """(K * n, n), with zero diagonals."""
        matrices = np.zeros((self.size, self.n * self.n))
        scatter(tubes, self.edges.cells, self.edges.mirrors, matrices)
        return matrices.reshape(-1, self.n)

    def times_targets(self, matrices: Array, targets: Array) -> Array:
        """(K, R, n): each of the K `matrices` times each component's `targets`."""
        stack = matrices.reshape(self.size, self.n, self.n)
        # BLAS is twice as fast without the transpose, which a symmetric matrix does not need.
        return np.asarray(targets @ (stack.swapaxes(1, 2) if self.edges.directed else stack))

    def ridge(self, point: Floats) -> float:
        return 0.5 * float(np.sum(point * point * self.ridge_weights))

    def balance(self, point: Floats) -> Floats:
        """The same tensor with equally long factors, which is where the ridge is smallest."""
        factors = self.to_factors(point, ordered=False)
        return self.from_factors(factors)

    def to_factors(self, point: Floats, unit: float = 1.0, *, ordered: bool = True) -> Factors:
        parts = [point[part] for part in (self.sources, self.targets, self.time)]
        lengths = [np.sqrt(np.einsum("rj,rj->r", part, part)) for part in parts]
        weights = lengths[0] * lengths[1] * lengths[2]
        order = np.argsort(-weights, kind="stable") if ordered else np.arange(len(point))
        units = [
            np.where(length > 0, part.T / np.maximum(length, 1e-300), part.shape[1] ** -0.5)[:, order]
            for part, length in zip(parts, lengths, strict=True)
        ]
        return Factors(unit * weights[order], *map(np.ascontiguousarray, units))

    def from_factors(self, factors: Factors, unit: float = 1.0) -> Floats:
        nodes = [factors.sources, factors.targets] if self.edges.directed else [factors.sources]
        return np.ascontiguousarray((np.vstack([*nodes, factors.time]) * np.cbrt(factors.weights / unit)).T)


class Curvature:
    """The gradient at a point, and products with the exact Hessian there, which is never formed.

    The products only choose a direction, so they are in single precision, which halves their time.
    """

    def __init__(
        self, space: CpSpace, point: Floats, gradient: Floats, hessians: Floats, ridge: float
    ) -> None:
        """`gradient` (K, E) and `hessians` (pairs, E) are the loss's derivatives in the tubes."""
        self._space = space
        self._ridge = ridge * space.ridge_weights
        by_time, residuals = space.sources_by_time(point), space.matrices(gradient)
        residual_products = space.times_targets(residuals, point[space.targets])
        self.gradient = self._ridge * point
        contract(residual_products, point, space.share, self.gradient)
        if space.edges.directed:
            self.gradient[space.targets] += by_time @ residuals
        exact = point, point[space.targets], by_time, residuals, residual_products, hessians
        (
            self._point,
            self._targets,
            self._by_time,
            self._residuals,
            self._residual_products,
            self._hessians,
        ) = (part.astype(np.float32, order="C") for part in exact)
        self._expanded = np.empty((len(point), space.size, space.n), np.float32)
        self._change, self._curved = np.empty((2, *gradient.shape), np.float32)
        self._changed, self._scattered = np.empty_like(self._residuals), np.zeros_like(self._residuals)

    def times(self, direction: Floats) -> Floats:
        space, cells, directed = self._space, self._space.edges.cells, self._space.edges.directed
        step, share = direction.astype(np.float32), np.float32(space.share)
        expand(self._point, step, share, self._expanded)
        expanded = self._expanded.reshape(len(step), -1)
        np.matmul(expanded.T, self._targets, out=self._changed)
        if directed:
            self._changed += self._by_time.T @ step[space.targets]
        gather_sum(self._changed.reshape(space.size, -1), cells, space.edges.mirrors, self._change)
        multiply_blocks(self._hessians, self._change, self._curved)
        scatter(self._curved, cells, space.edges.mirrors, self._scattered.reshape(space.size, -1))
        products = space.times_targets(self._scattered, self._targets)
        products += space.times_targets(self._residuals, step[space.targets])
        result = np.zeros_like(step)
        contract(products, self._point, share, result)
        contract(self._residual_products, step, share, result)
        if directed:
            result[space.targets] += self._by_time @ self._scattered + expanded @ self._residuals
        return np.asarray(self._ridge * direction + result)


def separable_hessian(space: CpSpace, hessians: Floats) -> tuple[Floats, Floats]:
    """Edge weights (n, n) and one (K, K) matrix whose products are close to the edges' Hessians."""
    lower, upper = space.spline_pairs
    shared = np.empty((space.size, space.size))
    shared[lower, upper] = shared[upper, lower] = hessians @ np.full(hessians.shape[1], 1 / hessians.shape[1])
    traces = np.maximum((lower == upper).astype(float) @ hessians, 0.0)
    scale = max(float(traces.mean()), 1e-12)
    return space.edges.to_matrix(traces / scale), shared + 1e-9 * scale * np.eye(space.size)


class Preconditioner:
    """The inverse of the Hessian's diagonal blocks: one for each node, and one for all time factors.

    What `coarse` makes of a residual is added.
    """

    def __init__(
        self,
        space: CpSpace,
        point: Floats,
        weights: Floats,
        shared: Floats,
        ridge: float,
        coarse: Callable[[Floats], Floats] | None = None,
    ) -> None:
        rank, self._space, self._coarse = len(point), space, coarse
        outer = (point.T[:, :, None] * point.T[:, None, :]).reshape(-1, rank * rank)
        source_outer, target_outer = outer[space.sources[1]], outer[space.targets[1]]
        grams = weights @ target_outer
        edge_gram = space.share * np.einsum("ji,ji->i", source_outer, grams).reshape(rank, rank)
        if space.edges.directed:
            grams = np.vstack([grams, weights.T @ source_outer])
        blocks = grams.reshape(-1, rank, rank) * (point[space.time] @ shared @ point[space.time].T)
        ridge = max(ridge, 1e-10 * float(np.abs(blocks).max()), 1e-12)
        self._node_inverses = (blocks + ridge * space.edges.copies * np.eye(rank)).T.copy()
        invert_stack(self._node_inverses)
        rank_scales, self._rank_axes = np.linalg.eigh(edge_gram)
        time_scales, self._time_axes = np.linalg.eigh(shared)
        self._time_inverse = 1 / (np.abs(np.outer(rank_scales, time_scales)) + ridge)

    def solve(self, residual: Floats) -> Floats:
        width, result = self._space.node_width, np.empty_like(residual)
        result[:, :width] = np.einsum("rsj,sj->rj", self._node_inverses, residual[:, :width])
        rotated = self._rank_axes.T @ residual[:, width:] @ self._time_axes
        result[:, width:] = self._rank_axes @ (rotated * self._time_inverse) @ self._time_axes.T
        return result + self._coarse(residual) if self._coarse else result
