"""The normal prior that the selected tubes of each term share, learnt from them by EM."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.runtime.jit import kernel
from model_core.runtime.loops import inner
from model_core.solver.problem import Problem
from model_core.solver.slopes.edge_batches import by_pattern, solve_batch
from model_core.solver.slopes.step import Slopes
from model_core.solver.small_linalg import invert_stack

_EM_STEPS = 30


class _Curvature(NamedTuple):
    """Of the likelihood, on the active edges at `places`, in the slopes of the same `columns`."""

    places: Integers
    columns: Integers
    information: Floats  # (columns * K, columns * K, edge)

    def covariance(self, precision: Floats) -> Floats:
        """Under a prior of this (p, K, K) precision."""
        joint, size = self.information.copy(), precision.shape[1]
        for place, column in enumerate(self.columns):
            block = np.s_[place * size : (place + 1) * size]
            joint[block, block] += precision[column][:, :, None]
        invert_stack(joint)
        return joint


def learn_precision(
    problem: Problem, slopes: Slopes, dispersion: float, tolerance: float
) -> tuple[Floats, Slopes]:
    """(p, K, K), in the units of the loss, and a start for the slopes under it.

    The columns of a term share their prior.
    """
    curvatures = list(_curvatures(problem, slopes, tolerance))
    tubes, covariances = _posteriors(problem, slopes, curvatures)
    precision, term_of = problem.slope_ridge.copy(), problem.design.term_of
    for term in np.unique(term_of[slopes.nonzero.any(axis=0)]):
        selected, own = slopes.nonzero & (term_of == term), term_of == term
        # Dividing the present prior out of each Laplace approximation leaves the tube's likelihood.
        posterior = np.ascontiguousarray(covariances[selected].transpose(1, 2, 0))
        means = tubes[selected].T / np.sqrt(dispersion)
        invert_stack(posterior)
        information = posterior - slopes.penalty.precision[own.argmax()][:, :, None]
        pulls = np.einsum("kma,ma->ka", posterior, means, order="C")
        precision[own] += _em(information, pulls, means)
    # One Newton step, which the curvatures give for nothing.
    start, change = slopes.tubes.copy(), precision - slopes.penalty.precision
    for curvature in curvatures:
        where = curvature.places[:, None], 1 + curvature.columns
        pulls = np.einsum("ckm,acm->cka", change[curvature.columns], start[where]).reshape(-1, len(where[0]))
        step = np.einsum("ija,ja->ai", curvature.covariance(precision), pulls)
        start[where] -= step.reshape(start[where].shape)
    return precision, replace(slopes, tubes=start)


def _em(information: Floats, pulls: Floats, means: Floats) -> Floats:
    """The prior precision under which likelihoods exp(pull' b - b' information b / 2) are most probable."""
    size, count = means.shape
    identity = np.eye(size)
    # A few tubes cannot tell a K x K covariance, so it is drawn to a multiple of the identity, by a
    # number of imaginary tubes that fades fast once there are more tubes than coefficients.
    imaginary = (size / count) ** 2
    # The median, because the coefficients of a separated tube are huge and mean nothing.
    precision = first = identity / max(float(np.median(means**2)), 1e-12)
    for _ in range(_EM_STEPS):
        scatter = _expected_scatter(information, pulls, precision)
        target = scatter.trace() / (size * count) * identity
        precision = (scatter + imaginary * target) / (count + imaginary)
        invert_stack(precision.reshape(size, size, 1))
    # Rounding can leave the information of a separated tube negative, and with it the result.
    return precision if np.isfinite(precision).all() and np.linalg.eigvalsh(precision)[0] > 0 else first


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


def _curvatures(problem: Problem, slopes: Slopes, tolerance: float) -> Iterator[_Curvature]:
    active, precision = np.flatnonzero(slopes.nonzero.any(axis=1)), slopes.penalty.precision
    for members, columns in by_pattern(slopes.nonzero[active]):
        places = active[members]
        tubes = slopes.tubes[places[:, None], columns]
        solved = solve_batch(
            problem, columns, slopes.edges[places], tubes, 0.0, precision, tolerance, information=True
        )
        yield _Curvature(places, np.array(columns[1:]) - 1, solved.information.transpose(1, 2, 0))


def _posteriors(problem: Problem, slopes: Slopes, curvatures: list[_Curvature]) -> tuple[Floats, Floats]:
    """Each tube (A, p, K) and its covariance (A, p, K, K), with the edge's other tubes integrated out.

    A term's columns are turned, edge by edge, to where their errors are uncorrelated. The prior is the same
    along any axes, and these do not depend on how the term was coded.
    """
    size = problem.size
    means, covariances = slopes.tubes[:, 1:].copy(), np.zeros((*slopes.nonzero.shape, size, size))
    for curvature in curvatures:
        places, own = curvature.places, curvature.columns
        joint = curvature.covariance(slopes.penalty.precision)
        blocks = joint.reshape(len(own), size, len(own), size, -1).transpose(4, 1, 3, 0, 2)
        for term in np.unique(problem.design.term_of[own]):
            within = np.flatnonzero(problem.design.term_of[own] == term)
            part, where = blocks[..., within[:, None], within], (places[:, None], own[within])
            if len(within) > 1:
                axes = np.linalg.eigh(np.nan_to_num(np.trace(part, axis1=1, axis2=2)))[1]
                means[where] = axes.swapaxes(1, 2) @ means[where]
                part = axes.swapaxes(1, 2)[:, None, None] @ part @ axes[:, None, None]
            covariances[where] = np.einsum("akmcc->ackm", part)
    return means, covariances
