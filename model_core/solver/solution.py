"""From statistics to final coefficients: search, polish the winner, then pool its slopes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from model_core.arrays import Booleans, Floats, Integers, Progress, progress_between
from model_core.data.statistics import Statistics
from model_core.design.columns import ColumnGroups
from model_core.results.factors import Factors
from model_core.runtime.threads import serial_blas
from model_core.solver.joint import FACTOR_RIDGE, State
from model_core.solver.problem import Problem
from model_core.solver.slopes.pooling import learn_precision
from model_core.solver.slopes.step import Penalty
from model_core.solver.terms.working import SLOPE_LIMIT, Coefficients, WorkingDesign
from model_core.solver.tuning.search import Search

_MAX_ITERATIONS = 300
_MAX_POOLING_ROUNDS = 4
# Without the ridge, a baseline that moves this far on the link scale is on its way to infinity.
_RUNAWAY = 3.0


@dataclass(frozen=True, eq=False)
class Solution:
    factors: Factors
    coefficients: Coefficients
    dispersion: float
    penalty: float
    ebic: float
    path: list[dict[str, float | bool]]
    converged: bool
    iterations: int
    ridge: float
    n_separated: int

    @property
    def baseline(self) -> Factors | Floats:
        return self.coefficients.baseline

    @property
    def slope_index(self) -> Integers:
        return self.coefficients.slope_index

    @property
    def slope_values(self) -> Floats:
        return self.coefficients.slope_values


def solve(
    statistics: Statistics,
    ranks: Sequence[int] | None,
    penalties: Sequence[float] | None,
    slopes: str,
    *,
    groups: ColumnGroups | None = None,
    support: Booleans | None = None,
    start: Factors | None = None,
    inflation: float = 1.0,
    progress: Progress,
) -> Solution:
    """`support` (columns, E) replaces the selection. `start` lends a rank and a warm baseline.

    `inflation` is how many times noisier the data are than the likelihood says. It raises the eBIC's prices,
    and makes pooling shrink more.
    """
    with serial_blas:
        share = 0.2 if groups and groups.adjusted else 0.0
        design = WorkingDesign(statistics, groups, progress_between(progress, 0, share))
        problem, progress = Problem(design), progress_between(progress, share, 1)
        if support is not None:
            support = support[[design.groups.tested[term][0] for term in design.term_of]]
        refit = slopes != "penalized"
        search = Search(
            problem,
            ranks,
            penalties,
            refit=refit,
            support=support,
            start=start,
            progress=progress,
            inflation=inflation,
        )
        best = search.run()
        # A refit is one of thousands, compared with its like, so it stops at the search's tolerance.
        tolerance = search.tolerance(best.fit) if search.quick else _final_tolerance(search, best.fit)
        state, ridge = best.fit, FACTOR_RIDGE
        if not (search.quick and slopes == "pooled"):
            state = search.solver.solve(state, state.slopes.penalty, tolerance, _MAX_ITERATIONS)
        if slopes == "penalized":
            state, ridge = _without_ridge(search, state, tolerance)
        if slopes != "pooled":
            state = search.solver.refresh(state)
        ebic = search.record_final(best.penalty, state)
        n_separated = _count_separated(problem, state)
        if slopes == "pooled" and len(state.slopes.edges):
            state = _pool(search, state, tolerance, inflation)
    factors = search.solver.space.to_factors(state.point, problem.unit)
    tubes = problem.unit * state.slopes.tubes[:, 1:].swapaxes(0, 1)
    return Solution(
        factors,
        design.restore(factors, state.slopes.edges, tubes),
        search.ebic.dispersion(state.nll) * problem.unit**2,
        best.penalty,
        ebic,
        [search.rows[key] for key in sorted(search.rows, key=lambda key: (key[0], -key[1]))],
        state.converged,
        search.solver.iterations,
        ridge,
        n_separated,
    )


def _final_tolerance(search: Search, state: State) -> float:
    """A little above what rounding in the loss can resolve."""
    problem = search.problem
    return 1e-12 * max(problem.statistics.n_cells, 10 * problem.constant, abs(state.loss), 1e3)


def _without_ridge(search: Search, state: State, tolerance: float) -> tuple[State, float]:
    """The optimum of the paper's objective itself, unless it lies at infinity."""
    free = search.solver.solve(state, state.slopes.penalty, tolerance, _MAX_ITERATIONS, ridge=0.0)
    if free.converged and np.abs(search.problem.phi @ (free.baseline - state.baseline)).max() < _RUNAWAY:
        return free, 0.0
    return state, FACTOR_RIDGE


def _count_separated(problem: Problem, state: State) -> int:
    if problem.family.free_dispersion:
        return 0
    effects = np.abs(state.slopes.tubes[:, 1:] @ problem.phi.T).max(axis=2) * problem.design.reach
    return int(np.sum(effects > SLOPE_LIMIT))


def _pool(search: Search, state: State, tolerance: float, inflation: float) -> State:
    """Learn the prior and refit under it, again while the Laplace approximations are far from the result."""
    problem, support, coarse = search.problem, search.support_of(state), search.tolerance(state)
    dispersion = inflation * search.ebic.dispersion(state.nll)
    for _ in range(_MAX_POOLING_ROUNDS):
        precision, start = learn_precision(problem, state.slopes, dispersion, coarse)
        prior = Penalty(precision, support=support)
        before, state = state, search.solver.hold_baseline(replace(state, slopes=start), prior, coarse)
        change = (state.slopes.tubes[:, 1:] - before.slopes.tubes[:, 1:]) * problem.covariate_sizes[:, None]
        if np.sqrt(np.mean(change[state.slopes.nonzero] ** 2)) < 0.5:
            break
    state = search.solver.solve(state, prior, tolerance, _MAX_ITERATIONS)
    return search.solver.refresh(state) if tolerance < coarse else state
