"""How well a model predicts some subjects, from their projections alone."""

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.cohort import Cohort
from model_core.results.predictor import Predictor
from model_core.runtime.callbacks import call_cumulants
from model_core.runtime.jit import kernel
from model_core.runtime.loops import add_multiple
from model_core.solver.cumulants import address_of

_BLOCK_EDGES = 256


def subject_losses(model: Predictor, X: Floats, cohort: Cohort, subjects: Integers) -> Floats:
    """The mean negative log-likelihood of each subject's observed cells."""
    phi, x, missing = cohort.layout.phi, model.scaling.apply(X), cohort.missing.among(subjects)
    places = np.full(len(subjects), -1)
    places[missing.subjects] = np.arange(len(missing.subjects))
    rows, row_of = np.unique(x, axis=0, return_inverse=True)
    totals, family = cohort.constants[subjects].copy(), address_of(model.family)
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


@kernel
def _add_losses(
    family: int, phi: Floats, baseline: Floats, profiles: Floats, weights: Floats, varies: Integers,
    shifts: Floats, row_of: Integers, start: int, projections: Array, subjects: Integers, places: Integers,
    bits: Array, totals: Floats,
) -> None:  # fmt: skip
    """Of the edges from `start`. Subjects with the same covariates share a row of `weights` and `shifts`."""
    n_times, (size, n_edges) = len(phi), baseline.shape
    tubes, eta = np.empty((size, n_edges)), np.empty((n_times, n_edges))
    flat = eta.reshape(-1)
    ones, observed, mean, variance = (
        np.ones(len(flat)),
        np.ones(len(flat)),
        np.ones(len(flat)),
        np.ones(len(flat)),
    )
    for row in range(len(weights)):
        for k in range(size):
            for e in range(n_edges):
                tubes[k, e] = baseline[k, e]
            for profile in range(len(profiles)):
                add_multiple(profiles[profile, k], weights[row, profile], tubes[k])
            for place in range(len(varies)):
                tubes[k, varies[place]] += shifts[row, k, place]
        flat[:] = 0.0
        for h in range(n_times):
            for k in range(size):
                if phi[h, k] != 0.0:
                    add_multiple(phi[h, k], tubes[k], eta[h])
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
                for e in range(n_edges):
                    loss -= projected[e] * tubes[k, e]
            totals[i] += loss
