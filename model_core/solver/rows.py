"""Few weighted covariate rows that stand in for the sum over subjects.

Repeated rows collapse exactly. A continuous column is replaced by a Gauss rule of its empirical
distribution, which is trusted only up to the slope at which it was seen to match the exact sums.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.families import Family
from model_core.solver.cumulants import moments

_RULE_SIZES = (16, 36)
_RULE_ERROR = 1e-7
# Where rules are compared with the exact sums: slopes a standard deviation, and baselines.
_PROBE_SLOPES = [0.25 * 1.25**step for step in range(15)]
_PROBE_OFFSETS = np.array([-4.0, -2.5, -1.2, -0.5, 0.0, 0.5, 1.2, 2.5, 4.0])


@dataclass(frozen=True, eq=False)
class Rows:
    """`values` (G, q) with `weights` (G, T), valid while the slope of `column` stays within `reach`."""

    values: Floats
    weights: Floats
    column: int = 0
    reach: float = np.inf

    @cached_property
    def products(self) -> Floats:
        """(G, q (q + 1) / 2): the lower triangle of each row's outer product."""
        first, second = np.tril_indices(self.values.shape[1])
        return np.ascontiguousarray(self.values[:, first] * self.values[:, second])


class RowLadder:
    """The rows of one design, from the cheapest rule up to the exact distinct rows.

    Subjects of different `classes` have different offsets, which only the exact rows can carry.
    """

    def __init__(self, design: Floats, family: Family, n_times: int, classes: Integers | None = None) -> None:
        self._design, self._family, self._n_times = design, family, n_times
        self.subjects, self.row_of_subject, self._counts = distinct_rows(design, classes)
        self.exact = self._rows(design[self.subjects], self._counts)
        self._rules: dict[int, Rows | None] = {} if classes is None else dict.fromkeys(_RULE_SIZES)

    def __iter__(self) -> Iterator[Rows]:
        if self._family.free_dispersion:
            # Its cumulant is quadratic, so any rows with the design's cross-products are exact.
            triangle = np.linalg.qr(self._design).R
            yield self._rows(triangle, np.ones(len(triangle)))
            return
        for size in _RULE_SIZES:
            if size not in self._rules:
                self._rules[size] = self._gauss_rows(size)
            rule = self._rules[size]
            if rule is not None:
                yield rule
        yield self.exact

    def _rows(self, values: Floats, weights: Floats, column: int = 0, reach: float = np.inf) -> Rows:
        by_time = np.repeat(weights[:, None], self._n_times, axis=1)
        return Rows(np.ascontiguousarray(values), by_time, column, reach)

    @cached_property
    def _strata(self) -> tuple[int, Integers]:
        """The column with the most values, and the distinct rows numbered by their other columns."""
        values = self.exact.values
        column = int(np.argmax(np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0)))
        return column, distinct_rows(np.delete(values, column, axis=1))[1]

    def _gauss_rows(self, size: int) -> Rows | None:
        if len(self._counts) < 2 * size:
            return None
        column, strata = self._strata
        if 2 * np.minimum(np.bincount(strata), size).sum() > len(strata):
            return None
        blocks, weights, reach = [], [], np.inf
        for stratum in range(strata.max() + 1):
            block, weight = self.exact.values[strata == stratum], self._counts[strata == stratum]
            if len(block) > size:
                points, counts = block[:, column], weight
                nodes, weight = gauss_rule(points, counts, size)
                reach = min(reach, _verified_reach(self._family, points, counts, nodes, weight))
                block = np.repeat(block[:1], len(nodes), axis=0)
                block[:, column] = nodes
            blocks.append(block)
            weights.append(weight)
        return self._rows(np.concatenate(blocks), np.concatenate(weights), column, reach)


def distinct_rows(values: Floats, classes: Integers | None = None) -> tuple[Integers, Integers, Floats]:
    """Like `np.unique(axis=0)`, but faster: a row of each kind, each row's kind, and the kinds' counts."""
    values = values if classes is None else np.column_stack([values, classes])
    order = np.lexsort(values.T)
    ordered = values[order]
    is_new = np.r_[True, np.any(ordered[1:] != ordered[:-1], axis=1)]
    place = np.empty(len(values), dtype=np.int64)
    place[order] = np.cumsum(is_new) - 1
    return order[is_new], place, np.bincount(place).astype(float)


def gauss_rule(points: Floats, counts: Floats, size: int) -> tuple[Floats, Floats]:
    """Nodes and weights that sum polynomials of degree below 2 * size as the points do (Golub-Welsch)."""
    center = np.average(points, weights=counts)
    centred = points - center
    vectors = np.zeros((size, len(points)))
    vectors[0] = np.sqrt(counts / counts.sum())
    for step in range(1, size):
        following = centred * vectors[step - 1]
        # Lanczos loses orthogonality unless it is restored, twice.
        for _ in range(2):
            following -= (vectors[:step] @ following) @ vectors[:step]
        length = np.linalg.norm(following)
        if length <= 1e-10 * np.ptp(points):
            vectors = vectors[:step]
            break
        vectors[step] = following / length
    nodes, eigenvectors = np.linalg.eigh((vectors * centred) @ vectors.T)
    return nodes + center, counts.sum() * eigenvectors[0] ** 2


def _verified_reach(family: Family, points: Floats, counts: Floats, nodes: Floats, weights: Floats) -> float:
    """The steepest probed slope up to which the rule gives the exact sum of the means."""
    center = np.average(points, weights=counts)
    spread = np.sqrt(np.average((points - center) ** 2, weights=counts))
    values = (np.r_[points, nodes] - center) / spread
    signs, offsets = np.repeat([[1.0], [-1.0]], len(_PROBE_OFFSETS), axis=0), np.tile(_PROBE_OFFSETS, 2)
    both_weights = np.tile(np.r_[counts, weights], (len(offsets), 1))

    def errs(slope: float) -> bool:
        mean = moments(family, offsets[:, None] + signs * slope * values, both_weights)[1]
        exact, ruled = mean[:, : len(points)].sum(axis=1), mean[:, len(points) :].sum(axis=1)
        return bool(np.any(np.abs(exact - ruled) > _RULE_ERROR * np.maximum(exact, counts.sum())))

    # The error grows with the slope.
    passed = bisect_left(_PROBE_SLOPES, True, key=errs)
    return float(_PROBE_SLOPES[passed - 1] / spread) if passed else 0.0
