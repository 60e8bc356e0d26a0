"""Small matrices, one for each edge. NumPy would spend more on calls and copies than on the sums."""

import numpy as np

from model_core.arrays import Array, Floats
from model_core.runtime.jit import kernel

_TILE = 16


def gram(series: Array, weights: Array) -> Floats:
    """(edge, d, d) weighted products of (edge, d, N) series. `weights` are (edge, N), or (N,) for all."""
    products = np.empty((*series.shape[:2], series.shape[1]))
    weights = np.atleast_2d(np.ascontiguousarray(weights, dtype=series.dtype))
    _add_products(np.ascontiguousarray(series), weights, products)
    return products


def transposed(values: Array) -> Array:
    """A matrix's transpose as contiguous float32."""
    result = np.empty(values.shape[::-1], dtype=np.float32)
    _transpose(np.ascontiguousarray(values), result)
    return result


def solve(matrices: Floats, right: Floats) -> Floats:
    """Overwrite `right` (s, m, edge) with its solution for positive definite (s, s, edge), which are lost."""
    right = np.ascontiguousarray(right)
    _eliminate(np.ascontiguousarray(matrices), right)
    return right


@kernel
def _add_products(series: Array, weights: Array, products: Floats) -> None:
    weighted = np.empty(series.shape[2], series.dtype)
    for edge in range(len(series)):
        own = weights[edge % len(weights)]
        for j in range(series.shape[1]):
            for row in range(len(own)):
                weighted[row] = own[row] * series[edge, j, row]
            for k in range(j + 1):
                total = weighted[0] - weighted[0]
                for row in range(len(own)):
                    total += weighted[row] * series[edge, k, row]
                products[edge, j, k] = products[edge, k, j] = total


@kernel
def _transpose(values: Array, result: Array) -> None:
    for top in range(0, len(values), _TILE):
        tile = values[top : top + _TILE]
        for column in range(len(result)):
            target = result[column, top : top + _TILE]
            for row in range(len(tile)):
                target[row] = tile[row, column]


@kernel
def _eliminate(matrices: Floats, right: Floats) -> None:
    """Gaussian elimination on the lower triangle, for all edges side by side."""
    size, n_sides, n_edges = right.shape
    factor = np.empty(n_edges)
    for pivot in range(size):
        for i in range(pivot + 1, size):
            for edge in range(n_edges):
                factor[edge] = matrices[i, pivot, edge] / matrices[pivot, pivot, edge]
            for j in range(pivot + 1, i + 1):
                _subtract_products(matrices[i, j], factor, matrices[j, pivot])
            for side in range(n_sides):
                _subtract_products(right[i, side], factor, right[pivot, side])
    for i in range(size - 1, -1, -1):
        for side in range(n_sides):
            for j in range(i + 1, size):
                _subtract_products(right[i, side], matrices[j, i], right[j, side])
            for edge in range(n_edges):
                right[i, side, edge] /= matrices[i, i, edge]


@kernel
def _subtract_products(total: Floats, first: Floats, second: Floats) -> None:
    for edge in range(len(total)):
        total[edge] -= first[edge] * second[edge]
