"""The loops between the matrix products of the baseline's Newton steps. The long axis always comes last."""

from typing import Any

import numpy as np

from model_core.arrays import Array, Integers
from model_core.runtime.jit import kernel

_EDGE_BLOCK = 256


@kernel
def multiply_blocks(hessians: Array, tubes: Array, result: Array) -> None:
    """Each edge's symmetric Hessian, given as its lower triangle (pairs, E), times its tube (K, E)."""
    for start in range(0, tubes.shape[1], _EDGE_BLOCK):
        stop, pair = start + _EDGE_BLOCK, 0
        for k in range(len(tubes)):
            tube, total = tubes[k, start:stop], result[k, start:stop]
            diagonal = hessians[pair + k, start:stop]
            for e in range(len(tube)):
                total[e] = diagonal[e] * tube[e]
            for m in range(k):
                entries = hessians[pair + m, start:stop]
                other_tube, other_total = tubes[m, start:stop], result[m, start:stop]
                for e in range(len(tube)):
                    total[e] += entries[e] * other_tube[e]
                    other_total[e] += entries[e] * tube[e]
            pair += k + 1


@kernel
def gather_sum(matrices: Array, cells: Integers, mirrors: Integers, tubes: Array) -> None:
    """From (K, n * n) to (K, E), adding the mirror cells unless there are none."""
    for k in range(len(tubes)):
        matrix, tube = matrices[k], tubes[k]
        if len(mirrors):
            for e in range(len(cells)):
                tube[e] = matrix[np.uint64(cells[e])] + matrix[np.uint64(mirrors[e])]
        else:
            for e in range(len(cells)):
                tube[e] = matrix[np.uint64(cells[e])]


@kernel
def scatter(tubes: Array, cells: Integers, mirrors: Integers, matrices: Array) -> None:
    """The adjoint of `gather_sum`. The diagonal is left as it is."""
    for k in range(len(tubes)):
        matrix, tube = matrices[k], tubes[k]
        for e in range(len(cells)):
            matrix[np.uint64(cells[e])] = tube[e]
        for e in range(len(mirrors)):
            matrix[np.uint64(mirrors[e])] = tube[e]


@kernel
def expand(point: Array, step: Array, share: Any, result: Array) -> None:
    """The derivative of sources x time along `step`, as (R, K, n). The time part counts by `share`."""
    rank, size, n = result.shape
    first_time = point.shape[1] - size
    for r in range(rank):
        nodes, node_steps = point[r], step[r]
        for k in range(size):
            time, time_step, row = point[r, first_time + k], share * step[r, first_time + k], result[r, k]
            for j in range(n):
                row[j] = time * node_steps[j] + time_step * nodes[j]


@kernel
def contract(products: Array, point: Array, share: Any, result: Array) -> None:
    """The adjoint of `expand`, for `products` (K, R, n), added to `result`."""
    size, rank, n = products.shape
    first_time = point.shape[1] - size
    for r in range(rank):
        nodes, node_totals = point[r], result[r]
        for k in range(size):
            time, row, total = point[r, first_time + k], products[k, r], share - share
            for j in range(n):
                node_totals[j] += time * row[j]
                total += nodes[j] * row[j]
            result[r, first_time + k] += share * total
