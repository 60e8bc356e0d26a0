"""What one edge's slopes pay, and the group-lasso step. Slopes are flat here, a tube after another."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.runtime.jit import kernel
from model_core.runtime.loops import inner
from model_core.solver.small_linalg import cholesky, solve_lower, solve_upper

_MAX_SWEEPS = 300


class EdgePenalty(NamedTuple):
    """A term of d tubes pays threshold * sqrt(d) * |b|, and its tube l pays b' precision[l] b / 2."""

    bounds: Integers  # (terms + 1,) the first tube of each term
    threshold: float
    precision: Floats  # (p, K, K)
    reach: Floats  # (p,)
    limit: float


@kernel
def term_threshold(penalty: EdgePenalty, term: int) -> float:
    return float(penalty.threshold * np.sqrt(penalty.bounds[term + 1] - penalty.bounds[term]))


@kernel
def penalty_value(penalty: EdgePenalty, slopes: Floats) -> float:
    size, total = penalty.precision.shape[1], 0.0
    for term in range(len(penalty.bounds) - 1):
        block = slopes[penalty.bounds[term] * size : penalty.bounds[term + 1] * size]
        total += term_threshold(penalty, term) * np.sqrt(inner(block, block))
    for slope in range(len(penalty.precision)):
        tube = slopes[slope * size : (slope + 1) * size]
        for k in range(size):
            total += 0.5 * tube[k] * inner(penalty.precision[slope, k], tube)
    return total


@kernel
def add_barrier(penalty: EdgePenalty, tubes: Floats, gradient: Floats, hessian: Floats) -> float:
    """Half the square of what a term's coefficient has beyond the limit. `tubes` starts with the baseline.

    Once a small site is separated, its slope shifts only everyone else, and so can stand in for the baseline.
    The two would drift apart without end. Ordinary slopes never reach the limit, and stay as they are.
    """
    size, total = penalty.precision.shape[1], 0.0
    for term in range(len(penalty.bounds) - 1):
        first, last = penalty.bounds[term], penalty.bounds[term + 1]
        for k in range(size):
            length = 0.0
            for one in range(first, last):
                length += (penalty.reach[one] * tubes[(one + 1) * size + k]) ** 2
            length = np.sqrt(length)
            if length > penalty.limit:
                total += 0.5 * (length - penalty.limit) ** 2
                beyond, bend = 1.0 - penalty.limit / length, penalty.limit / length**3
                for one in range(first, last):
                    i, weight = (one + 1) * size + k, penalty.reach[one] ** 2
                    gradient[i] += beyond * weight * tubes[i]
                    hessian[i, i] += beyond * weight
                    for other in range(first, last):
                        j = (other + 1) * size + k
                        hessian[i, j] += bend * weight * tubes[i] * penalty.reach[other] ** 2 * tubes[j]
    return total


@kernel
def group_descent(penalty: EdgePenalty, system: Floats, target: Floats, slopes: Floats) -> None:
    """Minimise b' system b / 2 - target' b plus the lasso, a term at a time."""
    size, n_terms = penalty.precision.shape[1], len(penalty.bounds) - 1
    residual, before = np.empty(len(slopes)), np.empty(len(slopes))
    for _ in range(1 if n_terms == 1 else _MAX_SWEEPS):
        change = 0.0
        for term in range(n_terms):
            first, last = penalty.bounds[term] * size, penalty.bounds[term + 1] * size
            for c in range(first, last):
                slopes[c], before[c] = 0.0, slopes[c]
            for c in range(first, last):
                residual[c] = target[c] - inner(system[c], slopes)
            _shrink_term(
                system, first, residual[first:last], term_threshold(penalty, term), slopes[first:last]
            )
            for c in range(first, last):
                change += (slopes[c] - before[c]) ** 2
        if change <= 1e-18 * inner(slopes, slopes):
            break


@kernel
def _shrink_term(system: Floats, first: int, residual: Floats, threshold: float, block: Floats) -> None:
    """Solve (H + shift I) b = residual with shift |b| = threshold, or leave b at zero.

    1 / |b| - shift / threshold is concave in the shift, so Newton's method descends to its root.
    """
    size = len(block)
    excess = np.sqrt(inner(residual, residual)) - threshold
    if excess <= 0.0:
        return
    trace = 1e-12
    for k in range(size):
        trace += system[first + k, first + k]
    shift, factor = threshold * trace / excess, np.empty((size, size))
    for _ in range(50):
        for k in range(size):
            block[k] = residual[k]
            for m in range(k + 1):
                factor[k, m] = system[first + k, first + m]
            factor[k, k] += shift
        cholesky(factor)
        solve_lower(factor, block)
        solve_upper(factor, block)
        norm, whitened = np.sqrt(inner(block, block)), block.copy()
        solve_lower(factor, whitened)
        correction = (1.0 / norm - shift / threshold) / (
            inner(whitened, whitened) / norm**3 - 1.0 / threshold
        )
        if not correction > 1e-11 * shift:
            break
        shift = max(shift - correction, 0.01 * shift)
