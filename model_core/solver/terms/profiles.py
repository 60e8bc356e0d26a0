"""Sums over subjects, taken over their distinct rows of covariates."""

from functools import cached_property

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.statistics import Statistics
from model_core.runtime.jit import kernel
from model_core.solver.cumulants import moments
from model_core.solver.rows import distinct_rows

# Past this many values, the rows' outer products are formed as needed and not kept.
_MOST_PRODUCTS = 2**24


class Profiles:
    """`rows` (U, q) are the distinct rows of a design, which stands in for that of the statistics.

    Subjects of different `classes` never share a row. `subjects` has one subject of each row.
    """

    def __init__(self, statistics: Statistics, design: Floats, classes: Integers | None = None) -> None:
        self.family = statistics.layout.family
        self.subjects, row_of, self.sizes = distinct_rows(design, classes)
        self.rows = design[self.subjects]
        self._bits, self._row_of_incomplete = statistics.missing.bits, row_of[statistics.missing.subjects]
        self._n_times = len(statistics.layout.times)

    def counts(self, edges: Integers) -> Floats:
        """(U, edge, T): the observed cells of each row."""
        counts = np.empty((len(self.rows), len(edges), self._n_times))
        counts[:] = self.sizes[:, None, None]
        if len(self._bits):
            _remove_missing(self._bits, self._row_of_incomplete, edges, counts)
        return counts

    def total_counts(self, edges: Integers) -> Floats:
        """(U, edge): `counts` summed over time."""
        counts = np.repeat(self._n_times * self.sizes[:, None], len(edges), axis=1)
        np.subtract.at(counts, self._row_of_incomplete, np.bitwise_count(self._bits[:, edges]).sum(axis=2))
        return counts

    def moments(self, coefficients: Floats, counts: Floats, offsets: Floats | None) -> tuple[Floats, Floats]:
        """The gradient (q, ...) and Hessian (q, q, ...) of the cumulant of each cell of `counts` (U, ...)."""
        eta = np.tensordot(self.rows, coefficients, 1)
        if offsets is not None:
            eta += offsets
        _, means, variances = moments(self.family, eta, counts)
        return np.tensordot(self.rows.T, means, 1), self.cross_products(variances)

    def cross_products(self, weights: Floats) -> Floats:
        """(q, q, ...): the rows' outer products, summed with each set of `weights` (U, ...)."""
        size, flat = self.rows.shape[1], weights.reshape(len(weights), -1)
        if self.rows.size * size > 2 * _MOST_PRODUCTS:
            products = np.stack([(self.rows.T * column) @ self.rows for column in flat.T], axis=-1)
        else:
            lower, pair_of = self._products
            products = (lower @ flat)[pair_of]
        return np.reshape(products, (size, size, *weights.shape[1:]))

    @cached_property
    def _products(self) -> tuple[Floats, Integers]:
        """The lower triangles (pairs, U), and the pair at each place of the whole matrix."""
        first, second = np.tril_indices(self.rows.shape[1])
        pair_of = np.empty((self.rows.shape[1],) * 2, dtype=np.int64)
        pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
        return self.rows.T[first] * self.rows.T[second], pair_of


@kernel
def _remove_missing(bits: Array, rows: Integers, edges: Integers, counts: Floats) -> None:
    for m in range(len(rows)):
        for e in range(len(edges)):
            cells, own = counts[rows[m], e], bits[m, edges[e]]
            for h in range(len(cells)):
                cells[h] -= own[h >> 3] >> (h & 7) & 1
