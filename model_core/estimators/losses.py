"""How well a model predicts some subjects, from their projections alone."""

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.cohort import Cohort
from model_core.families.bernoulli import Bernoulli
from model_core.results.predictor import Predictor
from model_core.runtime.callbacks import address, call_cumulants
from model_core.runtime.jit import kernel
from model_core.runtime.loops import add_multiple, inner
from model_core.runtime.vector_math import exp

_BLOCK_EDGES = 256
# Each is at most 2, so their product is finite.
_FACTORS = 512


def subject_losses(model: Predictor, X: Floats, cohort: Cohort, subjects: Integers) -> Floats:
    """The mean negative log-likelihood of each subject's observed cells."""
    phi, x, missing = cohort.layout.phi, model.scaling.apply(X), cohort.missing.among(subjects)
    places = np.full(len(subjects), -1)
    places[missing.subjects] = np.arange(len(missing.subjects))
    rows, row_of = np.unique(x, axis=0, return_inverse=True)
    totals, loop = cohort.constants[subjects].copy(), model.family.cumulant_loop
    family = address(_logistic_total if loop is Bernoulli.cumulant_loop else loop)
    for start in range(0, model.edges.count, _BLOCK_EDGES):
        parts = model.tube_parts(rows, slice(start, start + _BLOCK_EDGES))
        _add_losses(
            family, phi, *parts, row_of, start, cohort.projections, subjects, places, missing.bits, totals
        )
    cells = np.full(len(subjects), float(len(phi) * model.edges.count))
    cells[missing.subjects] -= np.bitwise_count(missing.bits).sum(axis=(1, 2))
    losses = np.divide(totals, cells, out=np.full(len(cells), np.nan), where=cells > 0)
    if model.family.free_dispersion:
        return np.asarray(losses / model.dispersion + 0.5 * np.log(2 * np.pi * model.dispersion))
    return np.asarray(losses)


def _logistic_total(eta: Floats, observed: Floats, factors: Floats, _: Floats) -> float:
    """Bernoulli's `cumulant_loop` without its moments. A product of many factors needs only one logarithm."""
    total = 0.0
    for c in range(len(eta)):
        total += observed[c] * max(eta[c], 0.0)
        factors[c] = 1.0 + observed[c] * exp(-min(abs(eta[c]), 100.0))
    for start in range(0, len(eta), _FACTORS):
        own, product = factors[start : start + _FACTORS], 1.0
        for c in range(len(own)):
            product *= own[c]
        total += np.log(product)
    return total


@kernel
def _add_losses(
    family: int, phi: Floats, baseline: Floats, profiles: Floats, weights: Floats, varies: Integers,
    shifts: Floats, row_of: Integers, start: int, projections: Array, subjects: Integers, places: Integers,
    bits: Array, totals: Floats,
) -> None:  # fmt: skip
    """Of the edges from `start`. Subjects with the same covariates share a row of `weights` and `shifts`."""
    n_times, (size, n_edges) = len(phi), baseline.shape
    shared, curves, eta = phi @ baseline, profiles @ phi.T, np.empty((n_times, n_edges))
    flat = eta.reshape(-1)
    scratch = np.ones((4, len(flat)))
    ones, observed, mean, variance = scratch[0], scratch[1], scratch[2], scratch[3]
    for row in range(len(weights)):
        sparse = phi @ shifts[row]
        for h in range(n_times):
            for e in range(n_edges):
                eta[h, e] = shared[h, e]
            for profile in range(len(profiles)):
                add_multiple(curves[profile, h], weights[row, profile], eta[h])
            for place in range(len(varies)):
                eta[h, varies[place]] += sparse[h, place]
        whole = call_cumulants(family, flat, ones, mean, variance)
        for i in range(len(subjects)):
            if row_of[i] != row:
                continue
            loss = whole
            if places[i] >= 0:
                for h in range(n_times):
                    for e in range(n_edges):
                        observed[h * n_edges + e] = 1 - (bits[places[i], start + e, h // 8] >> (h % 8) & 1)
                loss = call_cumulants(family, flat, observed, mean, variance)
            for k in range(size):
                projected = projections[subjects[i], k, start : start + n_edges]
                loss -= inner(baseline[k], projected)
                for profile in range(len(profiles)):
                    loss -= profiles[profile, k] * inner(weights[row, profile], projected)
                for place in range(len(varies)):
                    loss -= shifts[row, k, place] * projected[varies[place]]
            totals[i] += loss
