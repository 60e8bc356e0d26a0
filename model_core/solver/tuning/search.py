"""Choosing rank and penalty by eBIC, one at a time and in turns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from model_core.arrays import Booleans, Progress
from model_core.results.factors import Factors
from model_core.solver.joint import Solver, State
from model_core.solver.problem import Problem
from model_core.solver.slopes.step import Penalty, Slopes, solve_slopes
from model_core.solver.tuning.ebic import Ebic
from model_core.solver.tuning.penalty_grid import PenaltyGrid, pilot_penalty
from model_core.solver.tuning.penalty_path import Candidate, PenaltyPath

MAX_RANK = 20
# The default search stops after this many ranks that fail to improve.
_RANK_PATIENCE = 2
_MAX_TURNS = 4
_MAX_ITERATIONS = 60
# Past this, slopes stand in for the baseline, which then cannot be held while the penalty moves.
_MAX_OFF_CENTER = 0.3


@dataclass
class _Status:
    progress: Progress
    fraction: float = 0.0
    stage: str = "choosing the rank"

    def report(self) -> None:
        self.progress(self.fraction, self.stage)


class Search:
    """`ranks` and `penalties` are grids, or None by default. `refit` scores supports unpenalised.

    A `start` lends its rank and baseline, and makes the search quick: it goes no further than it must.
    """

    def __init__(
        self,
        problem: Problem,
        ranks: Sequence[int] | None,
        penalties: Sequence[float] | None,
        *,
        refit: bool,
        support: Booleans | None,
        start: Factors | None,
        progress: Progress,
        inflation: float = 1.0,
    ) -> None:
        self.problem, self.ebic = problem, Ebic(problem.statistics, problem.unit, inflation=inflation)
        # The solver reports through this and not through the search, or the two would keep each other alive.
        self._status = _Status(progress)
        self.quick = start is not None
        self.solver = Solver(problem, self._status.report, trusting=self.quick)
        self.rows: dict[tuple[int, float], dict[str, float | bool]] = {}
        self._by_rank: dict[int, State] = {}
        if start is not None:
            ranks = [start.rank]
            self._by_rank[start.rank] = self.solver.at(self.solver.space.from_factors(start, problem.unit))
        self._patience = _RANK_PATIENCE if ranks is None else np.inf
        self._ranks = sorted(ranks or range(1, min(MAX_RANK, problem.edges.n_nodes) + 1))
        self._penalties = None if penalties is None else sorted(penalties, reverse=True)
        self._refit, self._support = refit, support

    def run(self) -> Candidate:
        best = self._scan_ranks(*self._pilot())
        self._status.stage = "choosing the penalty"
        if self._support is not None:
            return best
        if self._penalties and len(self._penalties) > 1 and self._patience == np.inf:
            fits = [self._walk_grid(self._by_rank[rank], self._penalties) for rank in self._ranks]
            return min(fits, key=lambda candidate: candidate.ebic)
        for turn in range(_MAX_TURNS):
            self._status.fraction = 1 - 0.3 / (turn + 1)
            ranked = best
            best = self._walk_grid(best.fit, self._penalties) if self._penalties else self._follow_path(best)
            if np.array_equal(self.support_of(best.fit), self.support_of(ranked.fit)):
                break
            rank, best = best.rank, self._try_neighbours(best)
            if best.rank == rank:
                break
        return best

    def tolerance(self, state: State) -> float:
        """Small enough that no comparison of eBICs turns on it."""
        return (0.02 if self.quick else 0.002) * self.ebic.tube_price * self.ebic.dispersion(state.nll)

    def support_of(self, state: State) -> Booleans:
        return state.slopes.support(self.problem.edges.count)

    def record(self, penalty: float, fit: State, lasso: State | None = None) -> Candidate:
        rank, n_selected = len(fit.point), int(fit.slopes.nonzero.sum())
        ebic = self.ebic(fit.nll, rank, n_selected)
        self.rows[rank, penalty] = {
            "rank": rank,
            "penalty": penalty,
            "ebic": ebic,
            "nll": self.ebic.nll(fit.nll),
            "n_selected": n_selected,
            "converged": fit.converged,
        }
        return Candidate(penalty, fit, lasso, ebic)

    def record_final(self, penalty: float, fit: State) -> float:
        """The polished fit also stands for the penalties of a grid that gave the same fit."""
        final = self.record(penalty, fit)
        if self._refit or final.n_selected == 0:
            for (rank, other), row in list(self.rows.items()):
                if (rank, row["n_selected"]) == (final.rank, final.n_selected) and row["ebic"] < final.ebic:
                    self.record(other, fit)
        return final.ebic

    def _pilot(self) -> tuple[float, Penalty]:
        """The penalty at which ranks are compared first, from a baseline that is each edge's mean."""
        problem = self.problem
        if self._support is not None:
            return 0.0, Penalty.refit(problem, self._support)
        flat = np.tile(problem.family.link(problem.edge_means), (problem.size, 1))
        penalty = guess = pilot_penalty(problem, flat, self.ebic.tube_price)
        if self._penalties:
            penalty = min(self._penalties, key=lambda value: abs(np.log(max(value, 1e-300) / guess)))
        lasso = Penalty.lasso(problem, penalty)
        if not self._refit:
            return penalty, lasso
        if problem.n_covariates == 1:
            return penalty, Penalty.refit(problem, problem.null_scores(flat) > lasso.threshold)
        slopes = solve_slopes(problem, flat, lasso, Slopes.none(problem), self.ebic.rank_price)
        return penalty, Penalty.refit(problem, slopes.support(problem.edges.count))

    def _scan_ranks(self, penalty: float, shrinkage: Penalty) -> Candidate:
        best: Candidate | None = None
        for place, rank in enumerate(self._ranks):
            self._status.fraction = 0.7 * place / len(self._ranks)
            candidate = self.record(penalty, self._fit_rank(rank, shrinkage))
            if best is not None and abs(best.fit.loss - candidate.fit.loss) < 2 * best.fit.tolerance:
                # So small a difference may only be what the rough solve of the lower rank had left.
                best = self.record(penalty, self._fit_rank(best.rank, shrinkage))
            if best is None or candidate.ebic < best.ebic:
                best, best_place = candidate, place
            elif place - best_place >= self._patience:
                break
        assert best is not None
        return best

    def _try_neighbours(self, best: Candidate) -> Candidate:
        """Walk to the next ranks up, or else down, while the eBIC falls."""
        shrinkage, first = best.fit.slopes.penalty, self._ranks.index(best.rank)
        self._by_rank[best.rank] = best.fit
        for ranks in (self._ranks[first + 1 :], self._ranks[:first][::-1]):
            for rank in ranks:
                candidate = self.record(best.penalty, self._fit_rank(rank, shrinkage))
                if 0 <= candidate.ebic - best.ebic < self.ebic.rank_price:
                    # Too close to call against a fit that is solved finely.
                    fit = self.solver.solve(
                        candidate.fit, shrinkage, self.tolerance(best.fit), _MAX_ITERATIONS
                    )
                    candidate = self.record(best.penalty, fit)
                if candidate.ebic >= best.ebic:
                    break
                best = candidate
            if best.rank != self._ranks[first]:
                break
        return best

    def _fit_rank(self, rank: int, shrinkage: Penalty) -> State:
        """Continue from this rank's last fit, or grow from the highest rank below it."""
        solver = self.solver
        below = [known for known in self._by_rank if known <= rank]
        state = self._by_rank[max(below)] if below else solver.at(solver.space.origin())
        if len(state.point) == rank:
            tolerance = self._rank_tolerance(state)
            state = self._by_rank[rank] = solver.solve(
                state, shrinkage, tolerance, _MAX_ITERATIONS, rough=True
            )
        while len(state.point) < rank:
            grown = solver.grow(state, shrinkage)
            if 2 * state.tolerance > max(state.loss - grown.loss, 4 * self._rank_tolerance(state)):
                # The new component may only be mending what the rough solve had left.
                state = self._fit_rank(len(state.point), shrinkage)
                grown = solver.grow(state, shrinkage)
            # A rank is judged against its price and its own gain, so it needs no finer solve than those.
            # The first component's gain is mostly the mean level, and says little of what is left.
            share = 0.2 if len(state.point) else 0.002
            tolerance = max(self._rank_tolerance(grown), share * (state.loss - grown.loss))
            state = solver.solve(grown, shrinkage, tolerance, _MAX_ITERATIONS, rough=True)
            self._by_rank[len(state.point)] = state
        return state

    def _rank_tolerance(self, state: State) -> float:
        return 0.02 * self.ebic.rank_price * self.ebic.dispersion(state.nll)

    def _walk_grid(self, state: State, penalties: Sequence[float]) -> Candidate:
        candidates = [Candidate(np.inf, state, None, np.inf)]
        for penalty in penalties:
            candidates.append(self._evaluate(candidates[-1], penalty, hold_baseline=False))
        return min(candidates, key=lambda candidate: candidate.ebic)

    def _follow_path(self, best: Candidate) -> Candidate:
        """Run the path at a held baseline and free it at the best point, until that changes little."""
        best = self._evaluate(best, best.penalty, hold_baseline=self.quick)
        for _ in range(_MAX_TURNS):
            self.rows = {key: row for key, row in self.rows.items() if key[0] != best.rank}
            held = self._path(self.record(best.penalty, best.fit, best.lasso))
            if held.penalty == best.penalty:
                break
            best = self._evaluate(held, held.penalty, hold_baseline=False)
            noise = 4 * self.solver.negligible / self.ebic.dispersion(best.fit.nll)
            if abs(held.ebic - best.ebic) < self.ebic.tube_price + noise:
                break
        return best

    def _path(self, anchor: Candidate) -> Candidate:
        grid = PenaltyGrid(self.problem, self.problem.null_scores((anchor.lasso or anchor.fit).baseline))
        evaluate = partial(self._evaluate, hold_baseline=self.problem.off_center < _MAX_OFF_CENTER)
        path = PenaltyPath(anchor, grid, evaluate, self.ebic.tube_price, refit=self._refit)
        best = path.explore(whole=not self.quick)
        for twin in path.twins(best):
            del self.rows[twin.rank, twin.penalty]
        return best

    def _evaluate(self, start: Candidate, penalty: float, *, hold_baseline: bool) -> Candidate:
        problem, tolerance = self.problem, self.tolerance(start.fit)

        def solve(state: State, shrinkage: Penalty) -> State:
            if hold_baseline:
                return self.solver.hold_baseline(state, shrinkage, tolerance)
            return self.solver.solve(state, shrinkage, tolerance, _MAX_ITERATIONS)

        lasso = Penalty.lasso(problem, penalty)
        if not self._refit:
            return self.record(penalty, solve(start.fit, lasso))
        if problem.n_covariates == 0 or (
            problem.n_covariates == 1 and (problem.screens_exactly or not self._penalties)
        ):
            shrunk, support = None, problem.null_scores(start.fit.baseline) > lasso.threshold
        else:
            if start.lasso is None and not hold_baseline and start.fit.tolerance > 2 * tolerance:
                # Otherwise the lasso and the refit would each finish the rough baseline on their own.
                start = replace(start, fit=solve(start.fit, start.fit.slopes.penalty))
            shrunk = solve(start.lasso or start.fit, lasso)
            support = self.support_of(shrunk)
        return self.record(penalty, solve(start.fit, Penalty.refit(problem, support)), shrunk)
