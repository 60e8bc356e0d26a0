"""What the adjusted terms add to each subject's linear predictor, once their effects are known."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.data.statistics import Statistics
from model_core.families import Family
from model_core.runtime.jit import kernel
from model_core.runtime.threads import run_chunks
from model_core.solver.cumulants import moments
from model_core.solver.rows import distinct_rows
from model_core.solver.terms.profiles import Profiles

_CHUNK_VALUES = 2**18
_MOST_NODES = 12


class OffsetRule(NamedTuple):
    """A few weighted offsets that stand in for those of all subjects, so an edge without slopes stays cheap.

    `nodes` and `shares` are (J, T, E), or (J, 1, E) where they hold at every time.
    """

    nodes: Floats
    shares: Floats
    course: Floats  # (T, 1)

    def moments(
        self, family: Family, eta: Floats, counts: Floats, edges: slice | Integers
    ) -> tuple[float, Floats, Floats]:
        """`cumulants.moments` of the cells (T, edge), summed over the subjects' offsets."""
        shifted = eta + self.course * self.nodes[:, :, edges]
        total, means, variances = moments(family, shifted, counts * self.shares[:, :, edges])
        return total, means.sum(axis=0), variances.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Offsets:
    """Subject i's offset on edge e at time h is course[h] * columns[i] . effects[e].

    `course` is the sum of the basis functions, which is 1 unless the first was dropped.
    """

    columns: Floats  # (N, m)
    effects: Floats  # (E, m)
    course: Floats  # (T,)
    observed: float  # the sum of Y times the offsets
    pulls: Floats  # (p, K, E) what the offsets add to the gradient of the tested columns at zero slopes

    @cached_property
    def classes(self) -> Integers:
        """(N,): equal for the subjects that share their offsets."""
        return distinct_rows(self.columns)[1]

    def of(self, subjects: Integers | slice, edges: Integers | slice) -> Floats:
        """(subject, edge), without the course."""
        return self.columns[subjects] @ self.effects[edges].T

    def rule(self, statistics: Statistics, *, by_time: bool = True) -> OffsetRule:
        """Gauss rules of the offsets of each cell's observed subjects; or of each edge's, for all times."""
        profiles = Profiles(statistics, self.columns)
        spread = np.linalg.norm(self.effects @ np.linalg.qr(self.columns).R.T, axis=1).max()
        # Wider offsets need more nodes. So many keep the error in a cell's cumulant near 1e-5.
        size = math.ceil(2 + 3 * spread / math.sqrt(len(self.columns)))
        size = min(size, _MOST_NODES, len(profiles.rows))
        n_rules = len(self.course) if by_time and not statistics.complete else 1
        nodes, shares = np.empty((2, size, n_rules, len(self.effects)))

        def fill(start: int, stop: int) -> None:
            edges = np.arange(start, stop)
            counts = profiles.counts(edges) if n_rules > 1 else profiles.total_counts(edges)[:, :, None]
            matrices = np.zeros((len(edges), n_rules, size, size))
            points = self.effects[edges] @ profiles.rows.T
            _jacobi_matrices(points, np.ascontiguousarray(counts.transpose(1, 2, 0)), matrices)
            values, vectors = np.linalg.eigh(matrices)
            nodes[:, :, start:stop], shares[:, :, start:stop] = values.T, vectors[:, :, 0].T ** 2

        run_chunks(fill, len(self.effects), max(1, _CHUNK_VALUES // (n_rules * len(profiles.rows))))
        return OffsetRule(nodes, shares, self.course[:, None] if by_time else np.ones((1, 1)))

    def subtracted(self, statistics: Statistics) -> Statistics:
        """The statistics of Y less the offsets, which is all that the identity link needs."""
        layout, design, course = statistics.layout, statistics.design, self.course
        crossed = design.T @ self.columns @ self.effects.T
        sums = statistics.sums - crossed[:, None] * (course @ layout.phi)[:, None]
        squares = np.vdot(self.effects @ (self.columns.T @ self.columns), self.effects) * (course @ course)
        for subject, bits in zip(statistics.missing.subjects, statistics.missing.bits, strict=True):
            lacking = np.unpackbits(bits, axis=1, count=len(course), bitorder="little")
            unseen = lacking * np.outer(self.effects @ self.columns[subject], course)
            sums += design[subject, :, None, None] * (unseen @ layout.phi).T
            squares -= np.vdot(unseen, unseen)
        constant = max(statistics.constant - self.observed + float(squares) / 2, 0.0)
        return replace(statistics, sums=sums, constant=constant)


@kernel
def _jacobi_matrices(points: Floats, counts: Floats, matrices: Floats) -> None:
    """Stieltjes's recurrence for `points` (edge, U) under each of `counts` (edge, rule, U).

    It fills the lower triangles. Where the points run out the rest stays zero, and gives nodes of no weight.
    """
    current, previous = np.empty(points.shape[1]), np.empty(points.shape[1])
    for e in range(len(points)):
        for rule in range(counts.shape[1]):
            x, weights, matrix = points[e], counts[e, rule], matrices[e, rule]
            for u in range(len(x)):
                current[u], previous[u] = 1.0, 0.0
            before = 1.0
            for j in range(len(matrix)):
                size, moment = 0.0, 0.0
                for u in range(len(x)):
                    size += weights[u] * current[u] * current[u]
                    moment += weights[u] * current[u] * current[u] * x[u]
                if size <= 1e-14 * before:
                    break
                center, step = moment / size, size / before
                matrix[j, j], before = center, size
                if j:
                    matrix[j, j - 1] = np.sqrt(step)
                for u in range(len(x)):
                    current[u], previous[u] = (x[u] - center) * current[u] - step * previous[u], current[u]
