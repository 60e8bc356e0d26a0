"""Proximal Newton on the slope tubes of one edge at a time, with its baseline tube held.

The penalty of tube l is threshold * |b| + b' precision[l] b / 2.
"""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Booleans, Floats, Integers
from model_core.runtime.jit import kernel
from model_core.solver.slopes.edge_model import EdgeModel, evaluate_edge, observed_weights
from model_core.solver.small_linalg import cholesky, inner, solve_lower, solve_upper

_MAX_STEPS = 100
_MAX_HALVINGS = 30
_MAX_SWEEPS = 300
# A flat likelihood asks for endless steps; none may move the linear predictor further than this.
_MAX_MOVE = 20.0


class EdgeResults(NamedTuple):
    """The penalised loss with the slopes profiled out, to second order in the baseline tube."""

    loss: Floats  # (A,)
    penalty: Floats  # (A,) the part of `loss` that is not likelihood
    gradient: Floats  # (A, K)
    hessian: Floats  # (A, K (K + 1) / 2) lower triangles
    converged: Booleans  # (A,)
    information: Floats  # (A, p K, p K) the Hessian in the slopes; empty when not wanted


@kernel
def solve_edges(
    model: EdgeModel,
    edges: Integers,
    sums: Floats,
    tubes: Floats,
    threshold: float,
    precision: Floats,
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
        for _ in range(_MAX_STEPS):
            for c in range(total):
                trial[c] = current[c] + length * step[c]
            value = evaluate_edge(model, weights, sums[a], trial, gradient, hessian)
            value += _penalty(trial, size, threshold, precision)
            if not value <= loss - 0.01 * length * expected and length > 0.0:
                halvings += 1
                length = 0.5 * length if halvings < _MAX_HALVINGS else 0.0
                continue
            loss = value
            for c in range(total):
                current[c] = trial[c]
            if halvings >= _MAX_HALVINGS:
                break
            expected = _newton_step(current, gradient, hessian, size, threshold, precision, step)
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
        results.loss[a], results.penalty[a] = loss, _penalty(current, size, threshold, precision)
        for k in range(size):
            results.gradient[a, k] = gradient[k]
        for i in range(results.information.shape[1]):
            for j in range(results.information.shape[1]):
                results.information[a, i, j] = hessian[size + i, size + j]
        _profile_hessian(current, hessian, size, threshold, precision, results.hessian[a])


@kernel
def _penalty(tubes: Floats, size: int, threshold: float, precision: Floats) -> float:
    total = 0.0
    for slope in range(len(precision)):
        tube = tubes[(slope + 1) * size : (slope + 2) * size]
        total += threshold * np.sqrt(inner(tube, tube))
        for k in range(size):
            total += 0.5 * tube[k] * inner(precision[slope, k], tube)
    return total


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
    tubes: Floats,
    gradient: Floats,
    hessian: Floats,
    size: int,
    threshold: float,
    precision: Floats,
    step: Floats,
) -> float:
    """Fill `step` with the minimiser of the quadratic model plus the penalty; return the decrease."""
    free = len(tubes) - size
    system, target = np.empty((free, free)), np.empty(free)
    for i in range(free):
        for j in range(free):
            system[i, j] = hessian[size + i, size + j]
        target[i] = inner(system[i], tubes[size:]) - gradient[size + i]
        for k in range(size):
            system[i, i - i % size + k] += precision[i // size, i % size, k]
    moved = tubes.copy()
    if threshold > 0.0:
        _group_descent(system, target, size, threshold, moved[size:])
    else:
        cholesky(system)
        solve_lower(system, target)
        solve_upper(system, target)
        for i in range(free):
            moved[size + i] = target[i]
    for c in range(len(tubes)):
        step[c] = moved[c] - tubes[c]
    change = _penalty(moved, size, threshold, precision) - _penalty(tubes, size, threshold, precision)
    for c in range(size, len(tubes)):
        change += step[c] * (gradient[c] + 0.5 * inner(hessian[c], step))
    return -change


@kernel
def _group_descent(system: Floats, target: Floats, size: int, threshold: float, slopes: Floats) -> None:
    """Minimise b' system b / 2 - target' b + threshold * (sum of tube norms), a tube at a time."""
    residual, tube = np.empty(size), np.empty(size)
    for _ in range(1 if len(slopes) == size else _MAX_SWEEPS):
        change = 0.0
        for first in range(0, len(slopes), size):
            for k in range(size):
                slopes[first + k], tube[k] = 0.0, slopes[first + k]
            for k in range(size):
                residual[k] = target[first + k] - inner(system[first + k], slopes)
            _shrink_tube(system, first, residual, threshold, slopes[first : first + size])
            for k in range(size):
                change += (slopes[first + k] - tube[k]) ** 2
        if change <= 1e-18 * inner(slopes, slopes):
            break


@kernel
def _shrink_tube(system: Floats, first: int, residual: Floats, threshold: float, tube: Floats) -> None:
    """Solve (H + shift I) b = residual with shift |b| = threshold, or leave the zero tube.

    1 / |b| - shift / threshold is concave in the shift, so Newton's method descends to its root.
    """
    size = len(tube)
    excess = np.sqrt(inner(residual, residual)) - threshold
    if excess <= 0.0:
        return
    trace = 1e-12
    for k in range(size):
        trace += system[first + k, first + k]
    shift, factor = threshold * trace / excess, np.empty((size, size))
    for _ in range(50):
        for k in range(size):
            tube[k] = residual[k]
            for m in range(k + 1):
                factor[k, m] = system[first + k, first + m]
            factor[k, k] += shift
        cholesky(factor)
        solve_lower(factor, tube)
        solve_upper(factor, tube)
        norm, whitened = np.sqrt(inner(tube, tube)), tube.copy()
        solve_lower(factor, whitened)
        correction = (1.0 / norm - shift / threshold) / (
            inner(whitened, whitened) / norm**3 - 1.0 / threshold
        )
        if not correction > 1e-11 * shift:
            break
        shift = max(shift - correction, 0.01 * shift)


@kernel
def _profile_hessian(
    tubes: Floats, hessian: Floats, size: int, threshold: float, precision: Floats, packed: Floats
) -> None:
    """The Schur complement of the slopes that move with the baseline; a tube held at zero does not."""
    free = len(tubes) - size
    system, coupling = np.zeros((free, free)), np.zeros((size, free))
    for slope in range(len(precision)):
        first = slope * size
        tube = tubes[size + first : 2 * size + first]
        norm = np.sqrt(inner(tube, tube))
        held = threshold > 0.0 and norm == 0.0
        curvature = threshold / norm if norm > 0.0 else 0.0
        for k in range(size):
            for j in range(first + k + 1):
                system[first + k, j] = hessian[size + first + k, size + j]
            system[first + k, first + k] += 1e30 if held else curvature
            for m in range(size):
                coupling[m, first + k] = hessian[m, size + first + k]
                system[first + k, first + m] += precision[slope, k, m]
                if curvature > 0.0:
                    system[first + k, first + m] -= curvature * tube[k] * tube[m] / norm**2
    cholesky(system)
    pair = 0
    for k in range(size):
        solve_lower(system, coupling[k])
        for m in range(k + 1):
            packed[pair] = hessian[k, m] - inner(coupling[k], coupling[m])
            pair += 1
