"""Null draws that flip the signs of whole units, so that each unit keeps its own noise and its own blocks.

The flips are rows of a Hadamard matrix. These form a group, which is all that a randomisation test needs
(Koning and Hemerik 2024), and one fast transform gives a sum under every one of them.
"""

import numpy as np

from model_core.arrays import Array, Floats
from model_core.inference.edges.sample import Sample
from model_core.runtime.jit import kernel


class SignFlips:
    """Draw 0 flips nothing. Draw b flips the rows whose label shares an odd number of bits with its own."""

    def __init__(self, sample: Sample, count: int, seed: int) -> None:
        rng, n_bits = np.random.default_rng(seed), count.bit_length()
        self.count, self.size = count, 2**n_bits
        # Single bits first, or a few units might not reach all their patterns. Many units share labels.
        single, labels = 2 ** np.arange(n_bits), np.arange(1, self.size)
        labels = np.concatenate([single, rng.permutation(np.setdiff1d(labels, single))])
        self._labels = rng.permutation(np.resize(labels, sample.n_units))[sample.units]
        self._draws = np.concatenate([[0], 1 + rng.permutation(self.size - 1)[:count]])

    def sums(self, values: Array) -> Array:
        """(draw, m) sums over the rows of (N, m) values."""
        spectrum = np.zeros((self.size, values.shape[1]), dtype=np.float32)
        factors = np.ascontiguousarray(values, dtype=np.float32)
        _signed_sums(factors, np.ones_like(factors), self._labels, spectrum)
        return np.asarray(spectrum[self._draws])

    def squares(self, columns: Array, residuals: Array, scales: Array) -> Array:
        """(draw, edge) squared scores, added over float32 (d, N, edge) columns and (K, N, edge) residuals."""
        squares = np.zeros((self.size, columns.shape[2]), dtype=np.float32)
        _add_squares(columns, residuals, self._labels, squares)
        squares = squares[self._draws]
        squares *= scales[:, None]
        return np.asarray(squares)


def variance_scales(flips: SignFlips, sample: Sample, nuisance: Floats, term: Floats, means: Floats) -> Array:
    """For each draw, the variance of the observed score over that of the flipped one.

    Residuals are orthogonal to the `nuisance` (N, q). So is the `term` (N, d), but once flipped it is not,
    and loses variance (De Santis et al. 2025). Sums over many edges notice even a small loss, so it is worked
    out for the noise that each row shows in the `means` (N, m) of some edges.
    """
    residuals = means - nuisance @ (nuisance.T @ means)
    squares = (residuals**2).mean(axis=0)
    varies = squares > 1e-10 * (means**2).mean(axis=0)
    free = np.maximum(1 - (nuisance**2).sum(axis=1), 0.05)
    residuals = (residuals[:, varies] / np.sqrt(squares[varies] * free[:, None] / free.mean())).T
    # As if five more edges showed all rows to be alike.
    deviations = np.sqrt(((residuals**2).sum(axis=0) + 5) / (len(residuals) + 5))
    correlation = sample.correlation(residuals, deviations) if sample.clustered and varies.any() else 0.0

    def covariance_times(columns: Floats) -> Floats:
        scaled = columns.T * deviations
        shared = sample.unit_sums(scaled)[:, sample.units] if sample.clustered else scaled
        return np.asarray((((1 - correlation) * scaled + correlation * shared) * deviations).T)

    weighted, inner = covariance_times(term), nuisance.T @ covariance_times(nuisance)
    whole, lost = (term * weighted).sum(), np.zeros(flips.count + 1)
    for column, its_weighted in zip(term.T, weighted.T, strict=True):
        overlap = flips.sums(nuisance * column[:, None])
        lost += np.vecdot(overlap, 2 * flips.sums(nuisance * its_weighted[:, None]) - overlap @ inner)
    return np.asarray(1 / np.maximum(1 - lost / whole, 1e-3), dtype=np.float32)


@kernel
def _add_squares(columns: Array, residuals: Array, labels: Array, squares: Array) -> None:
    spectrum = np.empty_like(squares)
    flat, total = spectrum.reshape(-1), squares.reshape(-1)
    for column in range(len(columns)):
        for series in range(len(residuals)):
            flat[:] = 0.0
            _signed_sums(columns[column], residuals[series], labels, spectrum)
            for place in range(len(flat)):
                total[place] += flat[place] * flat[place]


@kernel
def _signed_sums(left: Array, right: Array, labels: Array, spectrum: Array) -> None:
    """Add each row's products to the zeros at its label, then take the Walsh-Hadamard transform."""
    for row in range(len(labels)):
        label = labels[row]
        for edge in range(spectrum.shape[1]):
            spectrum[label, edge] += left[row, edge] * right[row, edge]
    flat, span = spectrum.reshape(-1), spectrum.shape[1]
    while 4 * span <= len(flat):
        for start in range(0, len(flat), 4 * span):
            a, b = flat[start : start + span], flat[start + span : start + 2 * span]
            c, d = flat[start + 2 * span : start + 3 * span], flat[start + 3 * span : start + 4 * span]
            for j in range(span):
                p, q, r, s = a[j] + b[j], a[j] - b[j], c[j] + d[j], c[j] - d[j]
                a[j], b[j], c[j], d[j] = p + r, q + s, p - r, q - s
        span *= 4
    if span < len(flat):
        a, b = flat[:span], flat[span:]
        for j in range(span):
            a[j], b[j] = a[j] + b[j], a[j] - b[j]
