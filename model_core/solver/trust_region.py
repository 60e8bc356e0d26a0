"""Trust-region Newton on all CP factors at once, with truncated conjugate gradients (Steihaug)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats
from model_core.solver.baseline_loss import Derivatives
from model_core.solver.cp import CpSpace, Curvature, Preconditioner

_MAX_CG_STEPS = 200
COUNT = [0, 0]


class Descent(NamedTuple):
    point: Floats
    derivatives: Derivatives
    objective: float
    iterations: int
    converged: bool


def descend(
    space: CpSpace,
    loss: Callable[[Floats], Derivatives],
    point: Floats,
    here: Derivatives,
    ridge: float,
    tolerance: float,
    max_iterations: int,
) -> Descent:
    """Minimise loss + ridge from `point`, where the loss is `here`, until a step gains under `tolerance`."""
    objective, radius, moved = here.value + ridge * space.ridge(point), 0.0, True
    for iteration in range(1, max_iterations + 1):
        if moved:
            curvature = Curvature(space, point, here.gradient, here.hessians, ridge)
            preconditioner = Preconditioner(space, point, here.hessians, ridge)
        step = _truncated_newton(curvature, preconditioner, radius, tolerance)
        COUNT[0] += 1
        if step.decrease <= 1e-3 * tolerance:
            return Descent(point, here, objective, iteration, True)
        trial = space.balance(point + step.direction)
        there = loss(space.tubes(trial))
        gain = objective - there.value - ridge * space.ridge(trial)
        moved = gain > 0
        if moved:
            point, here, objective = trial, there, objective - gain
        if max(step.decrease, gain) <= tolerance and (step.interior or step.decrease <= 0.1 * tolerance):
            return Descent(point, here, objective, iteration, True)
        if not gain > 0.25 * step.decrease:
            radius = (0.5 if moved else 0.3) * step.length
        else:
            radius = step.radius * (2.0 if gain > 0.7 * step.decrease and not step.interior else 1.0)
    return Descent(point, here, objective, max_iterations, False)


class _Step(NamedTuple):
    direction: Floats
    decrease: float
    length: float
    radius: float
    interior: bool


def _truncated_newton(
    curvature: Curvature, preconditioner: Preconditioner, radius: float, tolerance: float
) -> _Step:
    """Lengths are in the preconditioner's norm. A radius of zero asks for a first guess."""
    residual = -curvature.gradient
    search = preconditioner.solve(residual)
    size = first_size = float(np.vdot(residual, search))
    radius = radius or 3 * np.sqrt(max(size, 0.0))
    step, decrease = np.zeros_like(residual), 0.0
    step_step, step_search, search_search = 0.0, 0.0, size
    for count in range(1, _MAX_CG_STEPS + 1):
        if not size > 0:
            break
        COUNT[1] += 1
        curved = curvature.times(search)
        bend = float(np.vdot(search, curved))
        room = step_search**2 + search_search * (radius**2 - step_step)
        to_boundary = (np.sqrt(max(room, 0.0)) - step_search) / search_search
        if bend * to_boundary <= size:
            decrease += to_boundary * (size - 0.5 * to_boundary * bend)
            return _Step(step + to_boundary * search, decrease, radius, radius, False)
        length = size / bend
        step += length * search
        residual -= length * curved
        gained = 0.5 * length * size
        decrease += gained
        step_step += length * (2 * step_search + length * search_search)
        preconditioned = preconditioner.solve(residual)
        previous, size = size, float(np.vdot(residual, preconditioned))
        # Nash and Sofer's rule: stop once a step adds little to the average one.
        if count * gained <= 0.1 * decrease and size <= 0.1 * first_size or size <= 1e-5 * tolerance:
            break
        step_search = size / previous * (step_search + length * search_search)
        search_search = size + (size / previous) ** 2 * search_search
        search = preconditioned + size / previous * search
    return _Step(step, decrease, float(np.sqrt(step_step)), radius, True)
