"""Proximal Newton on the slope tubes of one edge at a time, with its baseline tube held."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Booleans, Floats, Integers
from model_core.runtime.jit import kernel
from model_core.runtime.loops import inner
from model_core.solver.slopes.edge_model import EdgeModel, evaluate_edge, observed_weights
from model_core.solver.slopes.edge_penalty import (
    EdgePenalty,
    add_barrier,
    group_descent,
    penalty_value,
    term_threshold,
)
from model_core.solver.small_linalg import cholesky, solve_lower, solve_upper

_MAX_STEPS = 100
_MAX_HALVINGS = 30
# A flat likelihood asks for endless steps; none may move the linear predictor further than this.
_MAX_MOVE = 20.0


class EdgeResults(NamedTuple):
    """The penalised loss with the slopes profiled out, to second order in the baseline tube."""

    loss: Floats  # (A,)
    penalty: Floats  # (A,) the part of `loss` that is not likelihood
    gradient: Floats  # (A, K)
    hessian: Floats  # (A, K (K + 1) / 2) lower triangles
    converged: Booleans  # (A,)
    information: Floats  # (A, p K, p K) the likelihood's Hessian in the slopes; empty when not wanted


@kernel
def solve_edges(
    model: EdgeModel,
    edges: Integers,
    offsets: Floats,
    sums: Floats,
    tubes: Floats,
    penalty: EdgePenalty,
    tolerance: float,
    results: EdgeResults,
) -> None:
    """Minimise over the slopes in each row of `tubes`, in place."""
    size, total = model.phi.shape[1], tubes.shape[1]
    gradient, hessian = np.empty(total), np.zeros((total, total))
    step, trial = np.zeros(total), np.empty(total)
    for a in range(len(edges)):
        weights, current = observed_weights(model, edges[a]), tubes[a]
        loss, length, expected, halvings = np.inf, 0.0, 0.0, 0
        results.converged[a] = False
        barrier = 0.0
        for attempt in range(_MAX_STEPS):
            if attempt == _MAX_STEPS - 1:
                # Give up where the derivatives belong to the slopes that are kept.
                length, halvings = 0.0, _MAX_HALVINGS
            for c in range(total):
                trial[c] = current[c] + length * step[c]
            value = evaluate_edge(model, weights, offsets[a], sums[a], trial, gradient, hessian)
            barrier = add_barrier(penalty, trial, gradient, hessian)
            value += barrier + penalty_value(penalty, trial[size:])
            if not value <= loss - 0.01 * length * expected and length > 0.0:
                halvings += 1
                length = 0.5 * length if halvings < _MAX_HALVINGS else 0.0
                continue
            loss = value
            for c in range(total):
                current[c] = trial[c]
            if halvings >= _MAX_HALVINGS:
                break
            expected = _newton_step(current, gradient, hessian, size, penalty, step)
            move = 0.0 if model.quadratic else _largest_move(model.rows, step, size)
            # The quadratic model errs by less than this product, so the last step needs no evaluation.
            if (move < 0.5 and abs(expected) * move <= tolerance) or abs(expected) <= 0.01 * tolerance:
                if move < 0.5:
                    loss -= expected
                    for c in range(total):
                        current[c] += step[c]
                    for k in range(size):
                        gradient[k] += inner(hessian[k], step)
                results.converged[a] = True
                break
            length, halvings = min(1.0, _MAX_MOVE / move), 0
        results.loss[a], results.penalty[a] = loss, barrier + penalty_value(penalty, current[size:])
        for k in range(size):
            results.gradient[a, k] = gradient[k]
        _profile_hessian(current, hessian, size, penalty, results.hessian[a])
        if barrier > 0.0 and results.information.shape[1]:
            evaluate_edge(model, weights, offsets[a], sums[a], current, gradient, hessian)
        for i in range(results.information.shape[1]):
            for j in range(results.information.shape[1]):
                results.information[a, i, j] = hessian[size + i, size + j]


@kernel
def _largest_move(rows: Floats, step: Floats, size: int) -> float:
    """A bound on the change of the linear predictor, since the basis sums to at most one."""
    move = 0.0
    for column in range(1, rows.shape[1]):
        widest, longest = 0.0, 0.0
        for g in range(len(rows)):
            widest = max(widest, abs(rows[g, column]))
        for k in range(size):
            longest = max(longest, abs(step[column * size + k]))
        move += widest * longest
    return move


@kernel
def _newton_step(
    tubes: Floats, gradient: Floats, hessian: Floats, size: int, penalty: EdgePenalty, step: Floats
) -> float:
    """Fill `step` with the minimiser of the quadratic model plus the penalty; return the decrease."""
    free = len(tubes) - size
    system, target = np.empty((free, free)), np.empty(free)
    for i in range(free):
        for j in range(free):
            system[i, j] = hessian[size + i, size + j]
        target[i] = inner(system[i], tubes[size:]) - gradient[size + i]
        for k in range(size):
            system[i, i - i % size + k] += penalty.precision[i // size, i % size, k]
    moved = tubes.copy()
    if penalty.threshold > 0.0:
        group_descent(penalty, system, target, moved[size:])
    else:
        cholesky(system)
        solve_lower(system, target)
        solve_upper(system, target)
        for i in range(free):
            moved[size + i] = target[i]
    for c in range(len(tubes)):
        step[c] = moved[c] - tubes[c]
    change = penalty_value(penalty, moved[size:]) - penalty_value(penalty, tubes[size:])
    for c in range(size, len(tubes)):
        change += step[c] * (gradient[c] + 0.5 * inner(hessian[c], step))
    return -change


@kernel
def _profile_hessian(tubes: Floats, hessian: Floats, size: int, penalty: EdgePenalty, packed: Floats) -> None:
    """The Schur complement of the slopes that move with the baseline; a term held at zero does not."""
    free = len(tubes) - size
    system, coupling = np.zeros((free, free)), np.zeros((size, free))
    for term in range(len(penalty.bounds) - 1):
        first, last = penalty.bounds[term] * size, penalty.bounds[term + 1] * size
        block, threshold = tubes[size + first : size + last], term_threshold(penalty, term)
        norm = np.sqrt(inner(block, block))
        curvature = threshold / norm if norm > 0.0 else 0.0
        for i in range(first, last):
            for j in range(i + 1):
                system[i, j] = hessian[size + i, size + j]
            system[i, i] += 1e30 if threshold > 0.0 and norm == 0.0 else curvature
            for m in range(size):
                coupling[m, i] = hessian[m, size + i]
                system[i, i - i % size + m] += penalty.precision[i // size, i % size, m]
            if curvature > 0.0:
                for j in range(first, i + 1):
                    system[i, j] -= curvature * tubes[size + i] * tubes[size + j] / norm**2
    cholesky(system)
    pair = 0
    for k in range(size):
        solve_lower(system, coupling[k])
        for m in range(k + 1):
            packed[pair] = hessian[k, m] - inner(coupling[k], coupling[m])
            pair += 1
