"""The statistics in working coordinates, and what follows from them with no model."""

from functools import cached_property

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.data.projection import remove_missing
from model_core.data.statistics import Statistics
from model_core.design.columns import ColumnGroups
from model_core.estimators.adaptive.coordinates import Columns, time_profiles

_FILLING_ROUNDS = 8


class Cells:
    """`sums[l, j, e]` adds working column l times profile j times Y. `curves` (T, J) are the profiles."""

    def __init__(self, statistics: Statistics, groups: ColumnGroups) -> None:
        self.statistics, self.layout, self.family = statistics, statistics.layout, statistics.layout.family
        self.columns = Columns.of(statistics.design[:, 1:], groups)
        self.profiles = time_profiles(self.layout.phi)
        self.curves = self.layout.phi @ self.profiles.T
        self.sums = self.profiles @ np.tensordot(self.columns.recode.T, statistics.sums, 1)
        self.n_subjects, self.n_edges = statistics.n_subjects, self.layout.edges.count

    @cached_property
    def totals(self) -> tuple[Floats, Floats]:
        """Each edge's sum and its number of cells, both (E,)."""
        steady = self.layout.phi.sum(axis=1)
        return self.statistics.sums[0].sum(axis=0), steady @ self.statistics.counts

    @cached_property
    def edge_means(self) -> Floats:
        """(E,), inside the family's range."""
        total, cells = self.totals
        overall = self.family.smoothed_mean(total.sum(), cells.sum())
        return np.where(cells > 0, self.family.smoothed_mean(total, cells), overall)

    @cached_property
    def mean_curves(self) -> Floats:
        """(T, E): the subjects' average, smoothed only by the splines. It fills in for the missing cells."""
        means = np.tile(self.edge_means, (len(self.curves), 1))
        for _ in range(1 if self.statistics.complete else _FILLING_ROUNDS):
            means += self.curves @ self.baseline_score(means) / self.n_subjects
        return means

    @cached_property
    def cell_variance(self) -> float:
        """The dispersion that the likelihood assumes: 1, or the variance about the mean curves."""
        if not self.family.free_dispersion:
            return 1.0
        means, squares = self.mean_curves, 2 * self.statistics.constant
        explained = 2 * np.sum(self.curves.T @ means * self.sums[0]) - np.sum(
            self.statistics.counts * means**2
        )
        return max(squares - float(explained), 1e-10 * (squares or 1.0)) / self.statistics.n_cells

    @cached_property
    def mean_exposure(self) -> Floats:
        """(P, 1, E): the working columns summed over the subjects, each by its share of observed times."""
        design, missing = self.columns.design, self.statistics.missing
        exposure = np.tile(design.sum(axis=0)[:, None], (1, self.n_edges))
        if not self.statistics.complete:
            lost = np.bitwise_count(missing.bits).sum(axis=2, dtype=np.float32)
            exposure -= design[missing.subjects].T @ lost / len(self.curves)
        return exposure[:, None]

    def baseline_score(self, means: Floats) -> Floats:
        """(J, E): the sums less what `means` (T, E), the same for everyone, would make of them."""
        if self.statistics.complete:
            return np.asarray(self.sums[0] - self.n_subjects * self.curves.T @ means)
        return np.asarray(self.sums[0] - self.curves.T @ (self.statistics.counts * means))

    def scores(self, means: Floats) -> Floats:
        """(P, J, E): the same for every working column."""
        scores, missing = self.sums.copy(), self.statistics.missing
        scores[0] = self.baseline_score(means)
        for column in range(1, 1 if self.statistics.complete else len(scores)):
            # A working column sums to zero over all subjects.
            exposure = np.zeros((1, *means.shape))
            remove_missing(missing.bits, self.columns.design[missing.subjects, column, None].copy(), exposure)
            scores[column] -= self.curves.T @ (exposure[0] * means)
        return scores

    def information(self, variances: Floats) -> Floats:
        """(E,): of one subject about one profile, at the cells' `variances` (T, E) and unit dispersion."""
        return np.maximum(self.curves[:, 0] ** 2 @ self.as_observed(variances), 1e-12)

    def as_observed(self, values: Floats) -> Floats:
        """(T, E) values, each times the share of the subjects who are observed in its cell."""
        if self.statistics.complete:
            return values
        return np.asarray(values * np.maximum(self.statistics.counts, 1e-6) / self.n_subjects)

    def row_counts(self, edges: Integers, *, steady: bool = False) -> Floats:
        """(R, T, edge): the subjects observed in each distinct row. `steady` averages over the times."""
        (_, row_of), missing, n_times = self.columns.distinct, self.statistics.missing, len(self.curves)
        sizes = np.bincount(row_of).astype(float)
        counts = np.tile(sizes[:, None, None], (1, 1 if steady else n_times, len(edges)))
        if not self.statistics.complete:
            bits = missing.bits[:, edges]
            if steady:
                lost = np.bitwise_count(bits).sum(axis=2)[:, None, :] / n_times
            else:
                lost = np.unpackbits(bits, axis=2, count=n_times, bitorder="little").swapaxes(1, 2)
            for row, own in zip(row_of[missing.subjects], lost, strict=True):
                counts[row] -= own
        return np.asarray(np.maximum(counts, 0.0, out=counts))
