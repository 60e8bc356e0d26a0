"""Runs the edge kernels on all threads, each edge on the cheapest covariate rows that are exact enough."""

from collections.abc import Callable, Iterator

import numpy as np

from model_core.arrays import Booleans, Floats, Integers
from model_core.runtime.threads import run_chunks
from model_core.solver.cumulants import address_of
from model_core.solver.problem import Problem
from model_core.solver.rows import Rows
from model_core.solver.slopes.edge_model import EdgeModel, edge_gradients
from model_core.solver.slopes.edge_newton import EdgeResults, solve_edges
from model_core.solver.slopes.edge_penalty import EdgePenalty
from model_core.solver.terms.working import SLOPE_LIMIT

# Work in one chunk, in cells; an edge's linear algebra counts as a fixed number of them.
_CHUNK_CELLS = 2**17
_EDGE_OVERHEAD_CELLS = 2**11


def empty_results(count: int, size: int, n_slopes: int = 0) -> EdgeResults:
    return EdgeResults(
        np.empty(count),
        np.empty(count),
        np.empty((count, size)),
        np.empty((count, size * (size + 1) // 2)),
        np.empty(count, dtype=bool),
        np.empty((count, n_slopes * size, n_slopes * size)),
    )


def by_pattern(free: Booleans) -> Iterator[tuple[Integers, tuple[int, ...]]]:
    """The rows of `free` (A, p) that share their covariates, with those covariates' design columns."""
    if len(free) == 0:
        return
    order = np.lexsort(free.T)
    changes = np.flatnonzero(np.any(free[order[1:]] != free[order[:-1]], axis=1)) + 1
    for members in np.split(order, changes):
        yield members, (0, *(np.flatnonzero(free[members[0]]) + 1).tolist())


def solve_batch(
    problem: Problem,
    columns: tuple[int, ...],
    edges: Integers,
    tubes: Floats,
    threshold: float,
    precision: Floats,
    tolerance: float,
    *,
    information: bool = False,
) -> EdgeResults:
    """Minimise over the slopes in `tubes` (A, len(columns), K), in place."""
    n_slopes = (len(columns) - 1) * information
    results = empty_results(len(edges), problem.size, n_slopes)
    own = np.array(columns[1:]) - 1
    terms = problem.design.term_of[own]
    bounds = np.flatnonzero(np.concatenate([[True], terms[1:] != terms[:-1], [True]]))
    limit = np.inf if problem.family.free_dispersion else SLOPE_LIMIT
    penalty = EdgePenalty(bounds, float(threshold), precision[own], problem.design.reach[own], limit)

    def solve(model: EdgeModel, members: Integers, offsets: Floats, sums: Floats, flat: Floats) -> None:
        part = empty_results(len(members), problem.size, n_slopes)
        solve_edges(model, edges[members], offsets, sums, flat, penalty, tolerance, part)
        tubes[members] = flat.reshape(len(members), *tubes.shape[1:])
        for whole, values in zip(results, part, strict=True):
            whole[members] = values

    _climb_ladder(problem, columns, edges, tubes, solve)
    return results


def slope_scores(problem: Problem, edges: Integers, tubes: Floats) -> Floats:
    """(A, p): the scores of the likelihood's gradient in the slope tubes of `tubes` (A, p + 1, K)."""
    gradients = np.empty_like(tubes)

    def differentiate(
        model: EdgeModel, members: Integers, offsets: Floats, sums: Floats, flat: Floats
    ) -> None:
        part = np.empty_like(flat)
        edge_gradients(model, edges[members], offsets, sums, flat, part)
        gradients[members] = part.reshape(len(members), *tubes.shape[1:])

    _climb_ladder(problem, tuple(range(tubes.shape[1])), edges, tubes, differentiate)
    return problem.scores(gradients[:, 1:].transpose(1, 2, 0)).T


def _climb_ladder(
    problem: Problem,
    columns: tuple[int, ...],
    edges: Integers,
    tubes: Floats,
    work: Callable[[EdgeModel, Integers, Floats, Floats, Floats], None],
) -> None:
    """An edge whose slope leaves a rule's reach, before or after the work, goes on to the next rule."""
    ladder, missing = problem.ladder(columns), problem.statistics.missing
    course = problem.phi.sum(axis=1)
    sums = np.take(problem.sums, edges, axis=2)[list(columns)].reshape(-1, len(edges)).T

    def run(rows: Rows, members: Integers, subjects: Integers) -> None:
        model = EdgeModel(
            address_of(problem.family),
            problem.family.free_dispersion,
            problem.phi,
            problem.functions,
            problem.band,
            problem.band_products,
            course,
            rows.values,
            rows.products,
            rows.weights,
            missing.bits,
            ladder.row_of_subject[subjects],
        )

        def chunk(start: int, stop: int) -> None:
            part = members[start:stop]
            offsets = np.empty((len(part), 0))
            if problem.offsets is not None:
                offsets = np.ascontiguousarray(problem.offsets.of(ladder.subjects, edges[part]).T)
            work(model, part, offsets, np.ascontiguousarray(sums[part]), tubes[part].reshape(len(part), -1))

        run_chunks(chunk, len(members), max(1, _CHUNK_CELLS // (rows.weights.size + _EDGE_OVERHEAD_CELLS)))

    def within_reach(rows: Rows) -> Booleans:
        if rows.reach == np.inf:
            return np.ones(len(edges), dtype=bool)
        return np.asarray(~(np.abs(tubes[:, rows.column] @ problem.phi.T).max(axis=1) > rows.reach))

    # A rule describes all the subjects, so an edge that lacks some needs the exact rows.
    pending = ~problem.incomplete[edges]
    if not pending.all():
        run(ladder.exact, np.flatnonzero(~pending), missing.subjects)
    rules = iter(ladder)
    while pending.any():
        rows = next(rules)
        tried = pending & within_reach(rows)
        run(rows, np.flatnonzero(tried), missing.subjects[:0])
        pending &= ~(tried & within_reach(rows))
