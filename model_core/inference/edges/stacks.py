"""Small matrices, one for each edge. NumPy would spend more on calls and copies than on the sums."""

import numpy as np

from model_core.arrays import Array, Floats
from model_core.runtime.jit import kernel
from model_core.runtime.loops import add_multiple, inner

_TILE = 16


@kernel
def gram(series: Floats, weights: Floats) -> Floats:
    """(edge, d, d) products of (edge, d, N) series, with (edge, N) weights."""
    n_edges, size, n_rows = series.shape
    products, weighted = np.empty((n_edges, size, size)), np.empty(n_rows)
    for edge in range(n_edges):
        for j in range(size):
            for row in range(n_rows):
                weighted[row] = weights[edge, row] * series[edge, j, row]
            for k in range(j + 1):
                products[edge, j, k] = products[edge, k, j] = inner(weighted, series[edge, k])
    return products


def transposed(values: Array) -> Array:
    """A matrix's transpose as contiguous float32."""
    result = np.empty(values.shape[::-1], dtype=np.float32)
    _transpose(np.ascontiguousarray(values), result)
    return result


def solve(matrices: Floats, right: Floats, barred: Floats, ridge: Floats | float) -> Floats:
    """Solve symmetric `matrices` (q, q, edge), with a ridge added, for `right` (q, m, edge).

    Solutions are sought at right angles to the orthonormal directions in `barred` (q, d).
    """
    matrices, right = np.array(matrices, order="C"), np.array(right, order="C")
    if barred.size:
        _bar(matrices, right, np.ascontiguousarray(barred.T))
    np.einsum("aae->ae", matrices)[:] += ridge
    _eliminate(matrices, right)
    return right


@kernel
def _transpose(values: Array, result: Array) -> None:
    for top in range(0, len(values), _TILE):
        tile = values[top : top + _TILE]
        for column in range(len(result)):
            target = result[column, top : top + _TILE]
            for row in range(len(tile)):
                target[row] = tile[row, column]


@kernel
def _bar(matrices: Floats, right: Floats, directions: Floats) -> None:
    """Project the directions out of the lower triangle, and leave each the trace as its eigenvalue."""
    size, n_sides, n_edges = right.shape
    image, corner = np.empty((size, n_edges)), np.empty(n_edges)
    trace = np.zeros(n_edges)
    for i in range(size):
        add_multiple(1.0, matrices[i, i], trace)
    for direction in range(len(directions)):
        own = directions[direction]
        for side in range(n_sides):
            corner[:] = 0.0
            for i in range(size):
                add_multiple(own[i], right[i, side], corner)
            for i in range(size):
                add_multiple(-own[i], corner, right[i, side])
        image[:], corner[:] = 0.0, 0.0
        for i in range(size):
            for j in range(size):
                add_multiple(own[j], matrices[max(i, j), min(i, j)], image[i])
            add_multiple(own[i], image[i], corner)
        for i in range(size):
            for j in range(i + 1):
                a, b, entries = own[i], own[j], matrices[i, j]
                for e in range(n_edges):
                    entries[e] += a * b * (corner[e] + trace[e]) - a * image[j, e] - b * image[i, e]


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
