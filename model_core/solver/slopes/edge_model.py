"""One edge's likelihood, gradient and Hessian in its baseline and slope tubes."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.runtime.callbacks import call_cumulants
from model_core.runtime.jit import kernel

# Cells handled at a time, so that the buffers stay in the nearest cache.
_BLOCK_CELLS = 1024


class EdgeModel(NamedTuple):
    """What the edges of one batch share. Coefficients are flat: the baseline tube, then the slope tubes."""

    family: int  # the address of its cumulant loop
    quadratic: bool  # whether that cumulant is
    phi: Floats  # (T, K)
    functions: Floats  # (K, T), its transpose, by which BLAS multiplies faster than by a view
    band: Integers  # (B, 2) the pairs of functions that overlap; for the others the Hessian is zero
    band_products: Floats  # (T, B)
    course: Floats  # (T,) by which offsets are multiplied
    rows: Floats  # (G, q), starting with the intercept
    row_products: Floats  # (G, q (q + 1) / 2)
    weights: Floats  # (G, T)
    missing_bits: Array  # (M, E, ceil(T / 8))
    missing_rows: Integers  # (M,) the row of each subject with missing cells


@kernel
def observed_weights(model: EdgeModel, edge: int) -> Floats:
    """The weights less the subjects in whom this edge is missing."""
    if len(model.missing_rows) == 0:
        return model.weights
    weights = model.weights.copy()
    for m in range(len(model.missing_rows)):
        for byte in range(model.missing_bits.shape[2]):
            bits = model.missing_bits[m, edge, byte]
            if bits:
                for bit in range(8):
                    if bits >> bit & 1:
                        weights[model.missing_rows[m], 8 * byte + bit] -= 1.0
    return weights


@kernel
def evaluate_edge(
    model: EdgeModel,
    weights: Floats,
    offsets: Floats,
    sums: Floats,
    tubes: Floats,
    gradient: Floats,
    hessian: Floats,
) -> float:
    """The negative log-likelihood, less its constant.

    `offsets` is empty, or has one for each row. `hessian` is empty, or zero outside the band.
    """
    n_times, size = model.phi.shape
    n_rows, q = model.rows.shape
    curves = np.dot(tubes.reshape(q, size), model.functions)
    first, second = np.zeros((q, n_times)), np.zeros((model.row_products.shape[1], n_times))
    step = min(n_rows, max(16, _BLOCK_CELLS // n_times // 16 * 16))
    buffers = np.empty((3, step, n_times))
    value = 0.0
    for start in range(0, n_rows, step):
        stop = min(start + step, n_rows)
        eta, mean, variance = (
            buffers[0][: stop - start],
            buffers[1][: stop - start],
            buffers[2][: stop - start],
        )
        np.dot(model.rows[start:stop], curves, eta)
        for g in range(start, min(stop, len(offsets))):
            cells, offset = eta[g - start], offsets[g]
            for h in range(n_times):
                cells[h] += offset * model.course[h]
        value += call_cumulants(
            model.family, eta.ravel(), weights[start:stop].ravel(), mean.ravel(), variance.ravel()
        )
        _add_products(model.rows[start:stop], mean, first)
        if len(hessian):
            _add_products(model.row_products[start:stop], variance, second)
    expected = np.dot(first, model.phi).ravel()
    for c in range(len(tubes)):
        gradient[c] = expected[c] - sums[c]
        value -= sums[c] * tubes[c]
    if len(hessian):
        _spread_blocks(np.dot(second, model.band_products), model.band, q, hessian)
    return value


@kernel
def _add_products(columns: Floats, cells: Floats, totals: Floats) -> None:
    addition, flat = np.dot(columns.T, cells).ravel(), totals.ravel()
    for c in range(len(flat)):
        flat[c] += addition[c]


@kernel
def _spread_blocks(blocks: Floats, band: Integers, q: int, hessian: Floats) -> None:
    size, pair = len(hessian) // q, 0
    for one in range(0, len(hessian), size):
        for other in range(0, one + 1, size):
            for b in range(len(band)):
                k, m, entry = band[b, 0], band[b, 1], blocks[pair, b]
                hessian[one + k, other + m] = hessian[other + m, one + k] = entry
                hessian[one + m, other + k] = hessian[other + k, one + m] = entry
            pair += 1


@kernel
def edge_gradients(
    model: EdgeModel, edges: Integers, offsets: Floats, sums: Floats, tubes: Floats, gradients: Floats
) -> None:
    no_hessian = np.empty((0, 0))
    for a in range(len(edges)):
        weights = observed_weights(model, edges[a])
        evaluate_edge(model, weights, offsets[a], sums[a], tubes[a], gradients[a], no_hessian)
