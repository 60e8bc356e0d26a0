"""Raising the rank by the best rank-one direction of the whitened residual score."""

import numpy as np
from scipy.linalg import eigh

from model_core.arrays import Floats
from model_core.solver.baseline.cp import CpSpace, separable_hessian
from model_core.solver.baseline.cp_kernels import multiply_blocks
from model_core.solver.baseline.loss import Derivatives

_STARTS = 3
_POWER_STEPS = 6


def best_component(space: CpSpace, here: Derivatives) -> Floats:
    """One more row for the point, at its Newton length. Nothing is random: starts come from the data."""
    weights, shared = separable_hessian(space, here.hessians)
    scales, axes = np.linalg.eigh(shared)
    whiten = axes / np.sqrt(np.maximum(scales, 1e-6 * scales[-1]))
    source_scale, target_scale = (1 / np.sqrt(weights.mean(axis=axis) + 0.01) for axis in (1, 0))
    score = space.matrices(-whiten.T @ here.gradient).reshape(space.size, space.n, space.n)
    score *= np.outer(source_scale, target_scale)
    flat = score.reshape(space.size, -1)
    best, best_gain = np.zeros((1, space.origin().shape[1])), 0.0
    for start in np.linalg.eigh(flat @ flat.T)[1].T[::-1][:_STARTS]:
        sources, targets, time = _rank_one(score, start, space.edges.directed)
        component = space.component(sources * source_scale, targets * target_scale, whiten @ time)
        direction = space.tubes(component)
        curved = np.empty_like(direction)
        multiply_blocks(here.hessians, direction, curved)
        slope, bend = -np.vdot(here.gradient, direction), np.vdot(direction, curved)
        if bend > 0 and slope**2 / bend > best_gain:
            component[space.time] *= slope / bend
            best, best_gain = component, slope**2 / bend
    return best


def _rank_one(score: Floats, time: Floats, directed: bool) -> tuple[Floats, Floats, Floats]:
    matrix = np.tensordot(time, score, 1)
    targets = eigh(matrix.T @ matrix, subset_by_index=[len(matrix) - 1] * 2, check_finite=False)[1][:, 0]
    if not directed:
        # Where the largest eigenvalues differ only in sign, this parts their vectors.
        image = _unit(matrix @ targets)
        targets = _unit(targets + np.copysign(1.0, image @ targets) * image)
    for _ in range(_POWER_STEPS):
        by_time = score @ targets
        sources = _unit(time @ by_time)
        targets = _unit(time @ (sources @ score)) if directed else sources
        time = _unit((score @ targets) @ sources)
    return sources, targets, time


def _unit(vector: Floats) -> Floats:
    return np.asarray(vector / max(float(np.linalg.norm(vector)), 1e-300))
