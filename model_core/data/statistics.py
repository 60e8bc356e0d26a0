"""The sufficient statistics: all that the solver knows of the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.layout import Layout
from model_core.data.projection import remove_missing


@dataclass(frozen=True, eq=False)
class Missing:
    """Bit `h % 8` of `bits[m, e, h // 8]` is set where edge e of `subjects[m]` is missing at time h."""

    subjects: Integers
    bits: Array

    def among(self, subjects: Integers) -> "Missing":
        """The same for a selection of subjects, numbered by their place in it."""
        places = np.flatnonzero(np.isin(subjects, self.subjects))
        return Missing(places, self.bits[np.searchsorted(self.subjects, subjects[places])])


@dataclass(frozen=True, eq=False)
class Statistics:
    """`sums[l, k, e]` adds design[i, l] Y[i, h, e] phi[h, k] over the observed cells.

    `design` (N, p + 1) starts with a column of ones. `constant` is the part of the negative
    log-likelihood that no parameter touches: half the sum of squares, or the log factorials.
    """

    layout: Layout
    design: Floats
    sums: Floats
    constant: float
    missing: Missing

    @property
    def n_subjects(self) -> int:
        return len(self.design)

    @property
    def n_covariates(self) -> int:
        return int(self.design.shape[1]) - 1

    @property
    def complete(self) -> bool:
        return len(self.missing.subjects) == 0

    @cached_property
    def exposure(self) -> Floats:
        """(p + 1, T, E): the design summed over the subjects observed in each cell."""
        return self._observed_sums(self.design)

    @cached_property
    def counts(self) -> Floats:
        """(T, E): the subjects observed in each cell."""
        return np.asarray(self._observed_sums(self.design[:, :1])[0])

    @cached_property
    def n_cells(self) -> float:
        return float(self.n_subjects * self.counts.size if self.complete else self.counts.sum())

    def _observed_sums(self, columns: Floats) -> Floats:
        shape = (columns.shape[1], len(self.layout.times), self.layout.edges.count)
        everyone = np.broadcast_to(columns.sum(axis=0)[:, None, None], shape)
        if self.complete:
            return everyone
        sums = np.array(everyone, order="C")
        remove_missing(self.missing.bits, np.ascontiguousarray(columns[self.missing.subjects]), sums)
        return sums


def with_intercept(X: Floats) -> Floats:
    return np.column_stack([np.ones(len(X)), X])
