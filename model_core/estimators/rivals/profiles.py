"""Sums over subjects, taken over their distinct rows of covariates."""

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.statistics import Statistics

# The precision of the normal prior that keeps a separated edge finite: a deviation of 10 on the link scale.
RIDGE = 0.01


class Profiles:
    """`rows` (U, q) are the distinct rows of a design, which stands in for that of the statistics."""

    def __init__(self, statistics: Statistics, design: Floats) -> None:
        self.family = statistics.layout.family
        self.rows, row_of, sizes = np.unique(design, axis=0, return_inverse=True, return_counts=True)
        self._sizes = sizes.astype(float)
        self._products = (self.rows[:, :, None] * self.rows[:, None, :]).reshape(len(self.rows), -1)
        self._bits, self._row_of_incomplete = statistics.missing.bits, row_of[statistics.missing.subjects]
        self._n_times = len(statistics.layout.times)

    def counts(self, edges: Integers) -> Floats:
        """(U, edge, T): the observed cells of each row. It is a broadcast view where none is missing."""
        counts = np.broadcast_to(self._sizes[:, None, None], (len(self.rows), len(edges), self._n_times))
        bits = self._bits[:, edges]
        if not bits.any():
            return counts
        return self._less(counts, np.unpackbits(bits, axis=2, count=self._n_times, bitorder="little"))

    def total_counts(self, edges: Integers) -> Floats:
        """(U, edge): `counts` summed over time."""
        counts = np.broadcast_to(self._n_times * self._sizes[:, None], (len(self.rows), len(edges)))
        return self._less(counts, np.bitwise_count(self._bits[:, edges]).sum(axis=2))

    def moments(self, coefficients: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """The gradient (q, ...) and Hessian (q, q, ...) of the cumulant of each cell of `counts` (U, ...)."""
        size, cells = len(coefficients), coefficients.shape[1:]
        means = self.family.mean(np.tensordot(self.rows, coefficients, 1))
        gradient = np.tensordot(self.rows.T, counts * means, 1)
        hessian = np.tensordot(self._products.T, counts * self.family.variance(means), 1)
        return gradient, hessian.reshape(size, size, *cells)

    def _less(self, counts: Floats, missing: Array) -> Floats:
        remaining = np.array(counts, order="C")
        for row, cells in zip(self._row_of_incomplete, missing, strict=True):
            remaining[row] -= cells
        return remaining
