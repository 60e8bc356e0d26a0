"""One trust-region Newton step on all CP factors at once, by truncated conjugate gradients (Steihaug)."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats
from model_core.solver.baseline.cp import Curvature, Preconditioner

_MAX_CG_STEPS = 200


class Step(NamedTuple):
    direction: Floats
    decrease: float
    length: float
    radius: float
    interior: bool
    n_products: int
    remainder: float = np.inf  # about what the quadratic model has left to gain

    def next_radius(self, gain: float) -> float:
        """Given what the step really gained against the `decrease` that it promised."""
        if not gain > 0.25 * self.decrease:
            return (0.5 if gain > 0 else 0.3) * self.length
        return self.radius * (2.0 if gain > 0.7 * self.decrease and not self.interior else 1.0)


def truncated_newton(
    curvature: Curvature, preconditioner: Preconditioner, radius: float, tolerance: float, boldness: float
) -> Step:
    """Lengths are in the preconditioner's norm. A radius of zero means `boldness` gradient steps."""
    residual = -curvature.gradient
    search = preconditioner.solve(residual)
    size = first_size = float(np.vdot(residual, search))
    radius = radius or boldness * np.sqrt(max(size, 0.0))
    step, decrease = np.zeros_like(residual), 0.0
    step_step, step_search, search_search = 0.0, 0.0, size
    for count in range(1, _MAX_CG_STEPS + 1):
        if not size > 0:
            break
        curved = curvature.times(search)
        bend = float(np.vdot(search, curved))
        room = step_search**2 + search_search * (radius**2 - step_step)
        to_boundary = (np.sqrt(max(room, 0.0)) - step_search) / search_search
        if bend * to_boundary <= size:
            decrease += to_boundary * (size - 0.5 * to_boundary * bend)
            return Step(step + to_boundary * search, decrease, radius, radius, False, count)
        length = size / bend
        step += length * search
        residual -= length * curved
        gained = 0.5 * length * size
        decrease += gained
        step_step += length * (2 * step_search + length * search_search)
        preconditioned = preconditioner.solve(residual)
        previous, size = size, float(np.vdot(residual, preconditioned))
        # Nash and Sofer's rule: stop once a step adds little to the average one.
        if (count * gained <= 0.1 * decrease and size <= 0.1 * first_size) or size <= 1e-5 * tolerance:
            break
        step_search = size / previous * (step_search + length * search_search)
        search_search = size + (size / previous) ** 2 * search_search
        search = preconditioned + size / previous * search
    return Step(step, decrease, float(np.sqrt(step_step)), radius, True, count, size)
