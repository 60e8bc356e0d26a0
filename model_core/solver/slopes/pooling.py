"""The normal prior that the selected tubes of each covariate share, learnt from them by EM."""

import numpy as np

from model_core.arrays import Floats
from model_core.runtime.jit import kernel
from model_core.solver.problem import Problem
from model_core.solver.slopes.edge_batches import by_pattern, solve_batch
from model_core.solver.slopes.step import Slopes
from model_core.solver.small_linalg import inner, invert_stack

_EM_STEPS = 30


def learn_precision(problem: Problem, slopes: Slopes, dispersion: float, tolerance: float) -> Floats:
    """(p, K, K), in the units of the loss."""
    covariances = _posterior_covariances(problem, slopes, tolerance)
    precision = problem.slope_ridge.copy()
    for covariate, selected in enumerate(slopes.nonzero.T):
        if not selected.any():
            continue
        # Dividing the present prior out of each Laplace approximation leaves the tube's likelihood.
        posterior = np.ascontiguousarray(covariances[selected, covariate].transpose(1, 2, 0))
        means = slopes.tubes[selected, covariate + 1].T / np.sqrt(dispersion)
        invert_stack(posterior)
        information = posterior - slopes.penalty.precision[covariate][:, :, None]
        pulls = np.einsum("kma,ma->ka", posterior, means, order="C")
        precision[covariate] += _em(information, pulls, means)
    return precision


def _em(information: Floats, pulls: Floats, means: Floats) -> Floats:
    """The prior precision under which likelihoods exp(pull' b - b' information b / 2) are most probable."""
    size, count = means.shape
    identity = np.eye(size)
    # A few tubes cannot tell a K x K covariance, so it is drawn to a multiple of the identity, by a
    # number of imaginary tubes that fades fast once there are more tubes than coefficients.
    imaginary = (size / count) ** 2
    # The median, because the coefficients of a separated tube are huge and mean nothing.
    precision = identity / max(float(np.median(means**2)), 1e-12)
    for _ in range(_EM_STEPS):
        scatter = _expected_scatter(information, pulls, precision)
        target = scatter.trace() / (size * count) * identity
        precision = (scatter + imaginary * target) / (count + imaginary)
        invert_stack(precision.reshape(size, size, 1))
    return precision


@kernel
def _expected_scatter(information: Floats, pulls: Floats, precision: Floats) -> Floats:
    """The sum of b b' over the tubes, each under its posterior."""
    size, count = pulls.shape
    posterior, shrunk, scatter = np.empty_like(information), np.zeros_like(pulls), np.empty_like(precision)
    for k in range(size):
        for m in range(k + 1):
            entries, own, shared = posterior[k, m], information[k, m], precision[k, m]
            for a in range(count):
                entries[a] = own[a] + shared
    invert_stack(posterior)
    for k in range(size):
        for m in range(size):
            entries, pull, total = posterior[k, m], pulls[m], shrunk[k]
            for a in range(count):
                total[a] += entries[a] * pull[a]
        for m in range(k + 1):
            entries, variance = posterior[k, m], 0.0
            for a in range(count):
                variance += entries[a]
            scatter[k, m] = scatter[m, k] = variance + inner(shrunk[k], shrunk[m])
    return scatter


def _posterior_covariances(problem: Problem, slopes: Slopes, tolerance: float) -> Floats:
    """(A, p, K, K): each tube's covariance, with the edge's other tubes integrated out."""
    size, precision = problem.size, slopes.penalty.precision
    covariances = np.zeros((*slopes.nonzero.shape, size, size))
    active = np.flatnonzero(slopes.nonzero.any(axis=1))
    for members, columns in by_pattern(slopes.nonzero[active]):
        places = active[members]
        tubes = slopes.tubes[places[:, None], columns]
        solved = solve_batch(
            problem, columns, slopes.edges[places], tubes, 0.0, precision, tolerance, information=True
        )
        joint = np.ascontiguousarray(solved.information.transpose(1, 2, 0))
        blocks = {column - 1: np.s_[i * size : (i + 1) * size] for i, column in enumerate(columns[1:])}
        for covariate, block in blocks.items():
            joint[block, block] += precision[covariate][:, :, None]
        invert_stack(joint)
        for covariate, block in blocks.items():
            covariances[places, covariate] = joint[block, block].transpose(2, 0, 1)
    return covariances
