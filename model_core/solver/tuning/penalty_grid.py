"""Where to try the penalty: between the values at which tubes enter, so that no point is wasted."""

from collections.abc import Iterator

import numpy as np

from model_core.arrays import Floats
from model_core.solver.problem import Problem

_GROWTH = 1.7


class PenaltyGrid:
    """Built from the scores at zero slopes, which with one covariate are the entry points themselves."""

    def __init__(self, problem: Problem, scores: Floats) -> None:
        self._ascending = np.sort(scores, axis=None) / problem.threshold(1.0)
        entries = self._ascending[::-1]
        largest = float(entries.max(initial=0.0)) or 1.0
        bounds = np.r_[1.1 * largest, entries[entries > 1e-9 * largest], 0.0]
        # Tied tubes enter together; a cut between them would be decided by rounding.
        self._sizes = np.flatnonzero(bounds[:-1] > bounds[1:] * (1 + 1e-8))
        self._cuts = (bounds[self._sizes] + bounds[self._sizes + 1]) / 2

    def selecting(self, count: int) -> float:
        """The largest penalty that lets in `count` tubes."""
        return float(self._cuts[min(np.searchsorted(self._sizes, count), len(self._cuts) - 1)])

    def descending(self) -> Iterator[float]:
        """From no tube to all, by geometric steps in their number."""
        place = 0
        while place < len(self._cuts) - 1:
            yield float(self._cuts[place])
            place = max(place + 1, int(np.searchsorted(self._sizes, _GROWTH * self._sizes[place])))
        yield float(self._cuts[-1])

    def entered(self, penalty: float) -> int:
        return len(self._ascending) - int(self._ascending.searchsorted(penalty, "right"))

    def between(self, first: float, last: float) -> Floats:
        """The cuts that let in other tubes than `first` and `last` do, in order from `first`."""
        fewer, more = sorted((self.entered(first), self.entered(last)))
        cuts: Floats = self._cuts[(self._sizes > fewer) & (self._sizes < more)]
        return cuts if first > last else cuts[::-1]


def pilot_penalty(problem: Problem, baseline: Floats, tube_price: float) -> float:
    """A first guess before any fit: the eBIC with score statistics in place of likelihood ratios."""
    design, sums = problem.statistics.design[:, 1:], problem.sums
    scores = problem.null_scores(baseline)
    if problem.statistics.complete:
        gradients = problem.scored_sums - design.mean(axis=0)[:, None, None] * sums[0]
    else:
        gradients = problem.null_gradients(baseline)
    whitened = np.linalg.pinv(problem.phi.T @ problem.phi, hermitian=True) @ gradients
    information = np.outer(len(design) * design.var(axis=0), problem.family.variance(problem.edge_means))
    statistics = np.einsum("lke,lke->le", gradients, whitened) / np.maximum(information, 1e-6)
    statistics = problem.design.term_means(statistics)
    gains = np.cumsum(statistics.ravel()[np.argsort(-scores, axis=None)] - tube_price)
    return PenaltyGrid(problem, scores).selecting(int(np.argmax(np.r_[0.0, gains])))
