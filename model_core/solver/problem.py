"""The statistics in the solver's units, with what every step derives from them."""

from functools import cached_property

import numpy as np

from model_core.arrays import Booleans, Floats, Integers
from model_core.data.statistics import Statistics
from model_core.solver.cumulants import moments
from model_core.solver.rows import RowLadder
from model_core.solver.terms.working import WorkingDesign

# The precision of a normal prior on each slope coefficient of a refit. It settles what the data leave open.
SLOPE_RIDGE = 1e-4


class Problem:
    """Gaussian edges are divided by `unit`, so that ridges and tolerances do not depend on their scale."""

    def __init__(self, design: WorkingDesign) -> None:
        self.design, self.offsets, statistics = design, design.offsets, design.statistics
        layout = statistics.layout
        self.family, self.edges, self.phi = layout.family, layout.edges, layout.phi
        self.n_times, self.size = self.phi.shape
        self.n_covariates = statistics.n_covariates
        self.counts = np.ascontiguousarray(statistics.counts)
        self.unit = self._spread(statistics) if self.family.free_dispersion else 1.0
        self.statistics = statistics
        self.sums = statistics.sums / self.unit
        self.constant = statistics.constant / self.unit**2
        self.fixed_loss = self.constant - (0.0 if self.offsets is None else self.offsets.observed)
        self._rule = self.offsets.rule(statistics) if self.offsets else None
        # What the tested columns' gradients at zero slopes are measured from.
        self.scored_sums = self.sums[1:] if self.offsets is None else self.sums[1:] - self.offsets.pulls
        self.functions, pairs = np.ascontiguousarray(self.phi.T), np.argwhere(np.tri(self.size))
        self.phi_pairs = self.functions[pairs].prod(axis=1)
        overlap = self.phi_pairs.any(axis=1) | (pairs[:, 0] == pairs[:, 1])
        self.band = np.ascontiguousarray(pairs[overlap])
        self.band_products = np.ascontiguousarray(self.phi_pairs[overlap].T)
        self._ladders: dict[tuple[int, ...], RowLadder] = {}
        self._scored: tuple[Floats, Floats] | None = None

    def threshold(self, penalty: float) -> float:
        """What a tube pays for each unit of its norm. An undirected edge pays for both triangles."""
        return penalty * self.edges.copies * self.statistics.n_subjects / self.unit

    def ladder(self, columns: tuple[int, ...]) -> RowLadder:
        if columns not in self._ladders:
            design = self.statistics.design[:, columns]
            classes = None if self.offsets is None else self.offsets.classes
            self._ladders[columns] = RowLadder(design, self.family, self.n_times, classes)
        return self._ladders[columns]

    @cached_property
    def incomplete(self) -> Booleans:
        """(E,): the edges with a missing cell."""
        return np.asarray(self.counts.min(axis=0) < self.statistics.n_subjects)

    @cached_property
    def covariate_sizes(self) -> Floats:
        """(p,) root mean squares; 1 for a column of zeros."""
        sizes = np.sqrt(np.mean(self.statistics.design[:, 1:] ** 2, axis=0))
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def off_center(self) -> float:
        """0 for centred covariates, up to 1 for a constant one."""
        means = self.statistics.design[:, 1:].mean(axis=0)
        return float(np.max(np.abs(means) / self.covariate_sizes, initial=0.0))

    @cached_property
    def screens_exactly(self) -> bool:
        """Whether the gradient at zero slopes is the same for every baseline."""
        return self.statistics.complete and self.off_center < 1e-12

    @cached_property
    def slope_ridge(self) -> Floats:
        """(p, K, K)."""
        return SLOPE_RIDGE * self.covariate_sizes[:, None, None] ** 2 * np.eye(self.size)

    @cached_property
    def edge_means(self) -> Floats:
        """(E,) over subjects and times, nudged inside the family's range."""
        total, cells = self.sums[0].sum(axis=0), self.phi.sum(axis=1) @ self.counts
        return self.family.smoothed_mean(total, cells)

    def null_moments(
        self, tubes: Floats, counts: Floats, edges: slice | Integers
    ) -> tuple[float, Floats, Floats]:
        """The cumulant of these edges without slopes, and the mean and variance summed in each cell."""
        if self._rule is None:
            return moments(self.family, self.phi @ tubes, counts)
        return self._rule.moments(self.family, self.phi @ tubes, counts, edges)

    def null_loss(self, baseline: Floats, edges: Integers) -> float:
        """The negative log-likelihood of these edges without slopes, less its constant."""
        if len(edges) == 0:
            return 0.0
        tubes = baseline[:, edges]
        cumulant = self.null_moments(tubes, np.take(self.counts, edges, axis=1), edges)[0]
        return cumulant - float(np.sum(self.sums[0][:, edges] * tubes))

    def null_gradients(self, baseline: Floats) -> Floats:
        """(p, K, E): the gradient in each tube, where the edge has no slopes at all."""
        if self.screens_exactly:
            return -self.scored_sums
        mean = self.null_moments(baseline, np.ones_like(self.counts), slice(None))[1]
        exposure = self.statistics.exposure[1:]
        if self.statistics.complete:
            return np.asarray(exposure[:, :1, :1] * (self.phi.T @ mean) - self.scored_sums)
        return np.asarray(self.phi.T @ (exposure * mean) - self.scored_sums)

    def null_scores(self, baseline: Floats) -> Floats:
        """(p, E): the `scores` of `null_gradients`. A first term enters where one passes the threshold."""
        if self._scored is None or not (self.screens_exactly or baseline is self._scored[0]):
            self._scored = baseline, self.scores(self.null_gradients(baseline))
        return self._scored[1]

    def scores(self, gradients: Floats) -> Floats:
        """(p, E) from (p, K, E): the root mean square of the norms of a term's tubes, for each of them."""
        return np.sqrt(self.design.term_means(np.einsum("lke,lke->le", gradients, gradients)))

    def _spread(self, statistics: Statistics) -> float:
        """The deviation of the cells about their edge's mean, or their size where they never vary."""
        total, cells = statistics.sums[0].sum(axis=0), self.phi.sum(axis=1) ** 2 @ self.counts
        squares = 2 * statistics.constant
        residual = squares - np.sum(total**2 / np.maximum(cells, 1e-12))
        return float(np.sqrt(max(residual, 1e-8 * squares) / statistics.n_cells)) or 1.0
