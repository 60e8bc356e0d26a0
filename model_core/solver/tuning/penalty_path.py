"""The search along the penalty at one rank: outwards in coarse steps, then closing in on the best."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from model_core.solver.joint import State
from model_core.solver.tuning.penalty_grid import PenaltyGrid

# The path stops once it has lost the price of this many tubes; a refit's stops sooner.
_PATIENCE, _QUICK_PATIENCE = 25, 6
_MAX_REFINEMENTS = 16


@dataclass(frozen=True, eq=False)
class Candidate:
    """`fit` is what the eBIC scores; `lasso` chose its support, where screening could not."""

    penalty: float
    fit: State
    lasso: State | None
    ebic: float

    @property
    def rank(self) -> int:
        return len(self.fit.point)

    @property
    def n_selected(self) -> int:
        return int(self.fit.slopes.nonzero.sum())


class PenaltyPath:
    """`evaluate(start, penalty)` fits one point. With `refit`, equal supports are equal fits."""

    def __init__(
        self,
        anchor: Candidate,
        grid: PenaltyGrid,
        evaluate: Callable[[Candidate, float], Candidate],
        tube_price: float,
        *,
        refit: bool,
    ) -> None:
        self._grid, self._evaluate, self._price, self._refit = grid, evaluate, tube_price, refit
        self._points, self._best = {anchor.penalty: anchor}, anchor

    def explore(self, *, whole: bool) -> Candidate:
        """`whole` goes on to the empty model, for the record, even where that cannot win."""
        anchor, steps = self._best.penalty, list(self._grid.descending())
        patience = _PATIENCE if whole else _QUICK_PATIENCE
        self._walk((penalty for penalty in steps if penalty < anchor), patience)
        self._walk((penalty for penalty in steps[::-1] if penalty > anchor), np.inf if whole else patience)
        for turn in range(_MAX_REFINEMENTS):
            side = (-1) ** turn
            penalty = self._refinement(side) or self._refinement(-side)
            if penalty is None:
                break
            self._visit(penalty)
        return self._best

    def twins(self, candidate: Candidate) -> list[Candidate]:
        points = self._points.values()
        return [other for other in points if other is not candidate and self._same_fit(other, candidate)]

    def _walk(self, penalties: Iterable[float], patience: float) -> None:
        for penalty in penalties:
            if self._visit(penalty).ebic - self._best.ebic > patience * self._price:
                return

    def _visit(self, penalty: float) -> Candidate:
        start = min(self._points.values(), key=lambda point: self._distance(point.penalty, penalty))
        candidate = self._points[penalty] = self._evaluate(start, penalty)
        if candidate.ebic < self._best.ebic and not self._same_fit(candidate, self._best):
            self._best = candidate
        return candidate

    def _distance(self, known: float, penalty: float) -> float:
        """The tubes between two penalties, of which those to add cost more than those to drop."""
        extra = self._grid.entered(known) - self._grid.entered(penalty)
        return (extra if extra > 0 else -3 * extra) + abs(known - penalty) / (known + penalty)

    def _refinement(self, side: int) -> float | None:
        """A penalty above (+1) or below (-1) the best that may hide a better support."""
        best = self._best
        beyond = [point for point in self._points.values() if side * (point.penalty - best.penalty) >= 0]
        for near, far in pairwise(sorted(beyond, key=lambda point: side * point.penalty)):
            # Past a tube that loses most of its price lies a slope, not another dip.
            if near.ebic - best.ebic > 0.5 * self._price:
                return None
            if abs(far.n_selected - near.n_selected) > 1:
                between = self._grid.between(near.penalty, far.penalty)
                if len(between):
                    return float(between[0 if self._is_guess(near) else len(between) // 2])
                if far.lasso is not None or not self._refit:
                    # With several covariates, tubes also enter where no score foretold it.
                    return float(np.sqrt(near.penalty * far.penalty))
        return None

    def _is_guess(self, point: Candidate) -> bool:
        """The anchor is often right, which its next neighbours show sooner than halving does."""
        return point is self._best and point is next(iter(self._points.values()))

    def _same_fit(self, one: Candidate, other: Candidate) -> bool:
        first, second = one.fit.slopes, other.fit.slopes
        same_edges = self._refit and np.array_equal(first.edges, second.edges)
        return same_edges and np.array_equal(first.nonzero, second.nonzero)
