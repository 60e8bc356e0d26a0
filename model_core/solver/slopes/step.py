"""The slope step: the best slopes for a given baseline, on the few edges that have any."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from model_core.arrays import Booleans, Floats, Integers
from model_core.solver.baseline.cp_kernels import multiply_blocks
from model_core.solver.problem import Problem
from model_core.solver.slopes.edge_batches import by_pattern, empty_results, slope_scores, solve_batch
from model_core.solver.slopes.edge_newton import EdgeResults

_MAX_WORKING_SETS = 20
_LONGEST_EXTRAPOLATION = 2.0


@dataclass(frozen=True, eq=False)
class Penalty:
    """The group lasso at `threshold` when `support` is None; else a normal prior on those (p, E) tubes."""

    precision: Floats
    threshold: float = 0.0
    support: Booleans | None = None

    @classmethod
    def lasso(cls, problem: Problem, penalty: float) -> "Penalty":
        if penalty == 0:
            return cls.refit(problem, np.ones((problem.n_covariates, problem.edges.count), dtype=bool))
        return cls(np.zeros_like(problem.slope_ridge), problem.threshold(penalty))

    @classmethod
    def refit(cls, problem: Problem, support: Booleans) -> "Penalty":
        return cls(problem.slope_ridge, support=support)


@dataclass(frozen=True, eq=False)
class Slopes:
    """The active edges, each solved at its own anchor: the baseline tube in `tubes[:, 0]`.

    `results` extrapolate from there, so an edge is solved again only once the baseline has moved enough.
    """

    penalty: Penalty
    edges: Integers
    tubes: Floats  # (A, p + 1, K)
    results: EdgeResults
    tolerances: Floats  # (A,) to which each edge was solved
    nonzero: Booleans  # (A, p), alike for the columns of a term
    _last: list[Floats] = field(default_factory=list, init=False)  # a baseline, and its extrapolation

    @classmethod
    def none(cls, problem: Problem) -> "Slopes":
        nowhere = Penalty.refit(problem, np.zeros((problem.n_covariates, problem.edges.count), dtype=bool))
        tubes = np.empty((0, problem.n_covariates + 1, problem.size))
        edges, nonzero = np.empty(0, dtype=np.int64), np.empty((0, problem.n_covariates), dtype=bool)
        return cls(nowhere, edges, tubes, empty_results(0, problem.size), np.empty(0), nonzero)

    def support(self, n_edges: int) -> Booleans:
        """(p, E)."""
        support = np.zeros((self.nonzero.shape[1], n_edges), dtype=bool)
        support[:, self.edges] = self.nonzero.T
        return support

    @cached_property
    def hessians(self) -> Floats:
        """(pairs, A)."""
        return np.ascontiguousarray(self.results.hessian.T)

    def extrapolate(self, baseline: Floats) -> tuple[Floats, Floats, Floats]:
        """How far `baseline` is from each anchor (K, A), and the loss (A,) and gradient (K, A) there."""
        if not (self._last and self._last[0] is baseline):
            move = np.ascontiguousarray(baseline[:, self.edges] - self.tubes[:, 0].T)
            curved, slope = np.empty_like(move), self.results.gradient.T
            multiply_blocks(self.hessians, move, curved)
            loss = self.results.loss + np.sum(move * (slope + 0.5 * curved), axis=0)
            self._last[:] = baseline, move, loss, slope + curved
        _, move, loss, gradient = self._last
        return move, loss, gradient


def solve_slopes(
    problem: Problem, baseline: Floats, penalty: Penalty, start: Slopes, tolerance: float
) -> Slopes:
    """The slopes for `baseline` (K, E), with a loss good to about `tolerance`."""
    if penalty.support is not None:
        return _solve_free(problem, baseline, penalty, penalty.support, start, tolerance)
    # The lasso works on a set of tubes that grows until none outside it breaks the KKT conditions.
    scores = problem.null_scores(baseline)
    null_violations = scores > penalty.threshold
    free = start.support(problem.edges.count)
    entering = np.flatnonzero(null_violations.any(axis=0) & ~free.any(axis=0))
    free[:, entering] = null_violations[:, entering]
    slopes = start
    # Where the penalty has only risen, what was out stays out (a strong rule, in the lasso's terms).
    risen = 0 < start.penalty.threshold < penalty.threshold and len(entering) == 0
    for _ in range(_MAX_WORKING_SETS):
        before, slopes = slopes, _solve_free(problem, baseline, penalty, free, slopes, tolerance)
        unchecked = ~free[:, slopes.edges].all(axis=0) & ~_unchanged(before, slopes)
        edges = slopes.edges[unchecked]
        if risen or len(edges) == 0:
            break
        violations = (slope_scores(problem, edges, slopes.tubes[unchecked]) > penalty.threshold).T
        if not np.any(violations & ~free[:, edges]):
            break
        free[:, edges] |= violations
    return _subset(slopes, np.flatnonzero(slopes.nonzero.any(axis=1)))


def _solve_free(
    problem: Problem, baseline: Floats, penalty: Penalty, free: Booleans, start: Slopes, tolerance: float
) -> Slopes:
    edges = np.flatnonzero(free.any(axis=0))
    wanted = np.ascontiguousarray(free[:, edges].T)
    # The edges' errors differ in sign, so they add like noise.
    edge_tolerance = tolerance / np.sqrt(max(len(edges), 1))
    same = _same_shrinkage(penalty, start.penalty)
    valid = (
        _still_valid(problem, start, baseline, edge_tolerance) if same else np.zeros(len(start.edges), bool)
    )
    as_before = np.array_equal(edges, start.edges) and np.array_equal(wanted, start.nonzero)
    if penalty is start.penalty and as_before and valid.all():
        return start
    tubes = np.zeros((len(edges), problem.n_covariates + 1, problem.size))
    results, tolerances = empty_results(len(edges), problem.size), np.full(len(edges), edge_tolerance)
    _, known, source = np.intersect1d(edges, start.edges, assume_unique=True, return_indices=True)
    tubes[known] = start.tubes[source]
    stale = np.ones(len(edges), dtype=bool)
    fresh = valid[source] & np.all(wanted[known] == start.nonzero[source], axis=1)
    known, source = known[fresh], source[fresh]
    stale[known] = False
    for whole, kept in zip((*results, tolerances), (*start.results, start.tolerances), strict=True):
        whole[known] = kept[source]
    tubes[:, 1:] *= wanted[:, :, None]
    tubes[stale, 0] = baseline[:, edges[stale]].T
    for members, columns in by_pattern(wanted[stale]):
        places = np.flatnonzero(stale)[members]
        batch = tubes[places[:, None], columns]
        solved = solve_batch(
            problem, columns, edges[places], batch, penalty.threshold, penalty.precision, edge_tolerance
        )
        tubes[places[:, None], columns] = batch
        for whole, values in zip(results, solved, strict=True):
            whole[places] = values
    nonzero = problem.design.term_means(np.abs(tubes[:, 1:]).sum(axis=2).T).T > 0
    return Slopes(penalty, edges, tubes, results, tolerances, nonzero)


def _same_shrinkage(one: Penalty, other: Penalty) -> bool:
    return one.threshold == other.threshold and np.array_equal(one.precision, other.precision)


def _still_valid(problem: Problem, slopes: Slopes, baseline: Floats, tolerance: float) -> Booleans:
    """(A,): whether extrapolating to `baseline` errs by less than `tolerance`."""
    move, _, gradient = slopes.extrapolate(baseline)
    quadratic = np.sum(move * (gradient - slopes.results.gradient.T), axis=0)
    # The third derivative of each cumulant is at most its second. The lasso has kinks besides.
    smooth = not problem.family.free_dispersion and slopes.penalty.threshold == 0
    longest = np.abs(move).max(axis=0, initial=0.0)
    error = np.abs(quadratic) * (longest / 6 if smooth else 0.05)
    # Those bounds are local. A separated edge is flat at its anchor, however steep it is further off.
    near = (longest <= _LONGEST_EXTRAPOLATION) | problem.family.free_dispersion
    return np.asarray(near & (error <= tolerance) & (slopes.tolerances <= 30 * tolerance))


def _unchanged(before: Slopes, after: Slopes) -> Booleans:
    """(A,): the edges that `after` took over from `before` as they were."""
    unchanged = np.zeros(len(after.edges), dtype=bool)
    if _same_shrinkage(before.penalty, after.penalty):
        _, known, source = np.intersect1d(after.edges, before.edges, assume_unique=True, return_indices=True)
        unchanged[known] = np.all(after.tubes[known] == before.tubes[source], axis=(1, 2))
    return unchanged


def _subset(slopes: Slopes, keep: Integers) -> Slopes:
    results = EdgeResults._make(values[keep] for values in slopes.results)
    edges, tubes = slopes.edges[keep], slopes.tubes[keep]
    return Slopes(slopes.penalty, edges, tubes, results, slopes.tolerances[keep], slopes.nonzero[keep])
