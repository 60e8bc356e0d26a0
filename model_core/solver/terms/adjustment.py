"""The effects of the adjusted terms: one regression an edge, on all terms, with effects steady in time."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Booleans, Floats, Integers, Progress
from model_core.data.statistics import Statistics
from model_core.runtime.chunk_progress import chunk_progress
from model_core.runtime.threads import run_chunks
from model_core.solver.cumulants import moments
from model_core.solver.terms.offsets import Offsets
from model_core.solver.terms.profiles import Profiles

_CHUNK_VALUES = 2**17
_MAX_STEPS = 60
# A step that moves no subject further than this on the link scale leaves an error of about its square.
_LAST_MOVE = 0.03
# The precision of a prior that keeps the curve of an edge that never varies near its start.
_CURVE_RIDGE = 0.01
# Summing an edge over time may shrink its effects by this share at most,
_MOST_ATTENUATION = 0.02
# and the observed subjects' mean of a column may drift over time by so many standard deviations.
_MOST_DRIFT = 0.1


class _Cells(NamedTuple):
    """Some edges, at their times or summed over time."""

    phi: Floats  # (T, K)
    counts: Floats  # (U, edge, T)
    curve_sums: Floats  # (edge, K)
    sums: Floats  # (edge, q)


def estimate_offsets(statistics: Statistics, n_tested: int, precision: Floats, progress: Progress) -> Offsets:
    """The columns are centred, with the tested ones first. `precision` (q,) is that of each one's prior."""
    layout, design = statistics.layout, statistics.design[:, 1:]
    profiles, phi = Profiles(statistics, design), layout.phi
    totals = statistics.sums.sum(axis=1).T
    effects = np.empty((layout.edges.count, design.shape[1] - n_tested))
    pulls = np.empty((n_tested, *statistics.sums.shape[1:]))
    flat = _barely_attenuated(statistics)
    advance = chunk_progress(progress, layout.edges.count, "adjusting")

    def fit_some(edges: Integers, summed: bool) -> None:
        if summed:
            counts = profiles.total_counts(edges)[:, :, None]
            cells = _Cells(np.ones((1, 1)), counts, totals[edges, :1], totals[edges, 1:])
        else:
            cells = _Cells(phi, profiles.counts(edges), statistics.sums[0][:, edges].T, totals[edges, 1:])
        curves, slopes = _regress(profiles, cells, precision)
        effects[edges] = slopes[:, n_tested:]
        spread = phi.mean(axis=0)[None] if summed else phi
        pulls[:, :, edges] = (_covariances(profiles, cells, curves, slopes, n_tested) @ spread).swapaxes(1, 2)

    def fit_chunk(start: int, stop: int) -> None:
        for summed in True, False:
            edges = np.arange(start, stop)[steady[start:stop] == summed]
            width = chunk if summed else max(1, chunk // len(phi))
            for first in range(0, len(edges), width):
                fit_some(edges[first : first + width], summed)
        advance(stop)

    chunk = max(8, _CHUNK_VALUES // max(len(profiles.rows), (design.shape[1] + 1) ** 2 // 4))
    steady = flat if statistics.complete else flat & _evenly_observed(statistics, profiles)
    run_chunks(fit_chunk, layout.edges.count, chunk)
    observed = float(np.vdot(effects, totals[:, 1 + n_tested :]))
    return Offsets(np.ascontiguousarray(design[:, n_tested:]), effects, phi.sum(axis=1), observed, pulls)


def _barely_attenuated(statistics: Statistics) -> Booleans:
    """(E,): where the sum over time varies about as a steady edge's would, so its regression is alike."""
    family, phi = statistics.layout.family, statistics.layout.phi
    if not np.allclose(phi.sum(axis=1), 1):
        return np.zeros(statistics.layout.edges.count, dtype=bool)
    local = family.smoothed_mean(statistics.sums[0], phi.T @ statistics.counts)
    means = np.clip(np.linalg.pinv(phi).T @ (phi.sum(axis=0)[:, None] * local), *family.mean_range)
    kept = family.variance(means).mean(axis=0)
    return np.asarray(kept >= (1 - _MOST_ATTENUATION) * family.variance(means.mean(axis=0)))


def _evenly_observed(statistics: Statistics, profiles: Profiles) -> Booleans:
    """(E,): where who is observed hardly depends on time. A site with shorter scans is the opposite."""

    def drifts(start: int, stop: int) -> Floats:
        sums = np.tensordot(profiles.rows.T, profiles.counts(np.arange(start, stop)), 1)
        counts = statistics.counts[:, start:stop].T
        overall = sums.sum(axis=2) / np.maximum(counts.sum(axis=1), 1)
        gaps = (sums - overall[:, :, None] * counts) / np.maximum(counts, 1)
        return np.asarray(np.linalg.norm(gaps, axis=0).max(axis=1))

    chunk = max(1, _CHUNK_VALUES // (len(profiles.rows) * len(statistics.counts)))
    return np.concatenate(run_chunks(drifts, statistics.layout.edges.count, chunk)) <= _MOST_DRIFT


def _regress(profiles: Profiles, cells: _Cells, precision: Floats) -> tuple[Floats, Floats]:
    """Newton's method for each edge's curve (edge, K) and steady slopes (edge, q)."""
    family, rows, phi = profiles.family, profiles.rows, cells.phi
    size, course = phi.shape[1], phi.sum(axis=1)
    start = np.zeros((len(cells.sums), size + rows.shape[1]))
    start[:, :size] = family.link(family.smoothed_mean(cells.curve_sums, cells.counts.sum(axis=0) @ phi))
    estimates, sums = start.copy(), np.hstack([cells.curve_sums, cells.sums])
    ridge, moving = np.r_[np.full(size, _CURVE_RIDGE), precision], np.arange(len(start))
    for _ in range(_MAX_STEPS):
        counts = cells.counts if len(moving) == len(start) else cells.counts[:, moving]
        curves, slopes = np.split(estimates[moving], [size], axis=1)
        _, means, variances = moments(family, (rows @ slopes.T)[:, :, None] * course + curves @ phi.T, counts)
        gradient = np.hstack([means.sum(axis=0) @ phi, _over_time(means, course).T @ rows]) - sums[moving]
        gradient += ridge * (estimates - start)[moving]
        hessian = np.empty((len(moving), len(ridge), len(ridge)))
        hessian[:, :size, :size] = phi.T * variances.sum(axis=0)[:, None] @ phi
        hessian[:, size:, :size] = (np.tensordot(rows.T, variances, 1) * course @ phi).swapaxes(0, 1)
        hessian[:, :size, size:] = hessian[:, size:, :size].swapaxes(1, 2)
        hessian[:, size:, size:] = profiles.cross_products(_over_time(variances, course**2)).T
        diagonal = np.einsum("eii->ei", hessian)
        diagonal += ridge + 1e-12 * diagonal.sum(axis=1, keepdims=True)
        step = np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
        if family.free_dispersion:
            estimates -= step
            break
        move = np.abs(step[:, :size]).max(axis=1) + np.abs(step[:, size:] @ rows.T).max(axis=1) + 1e-300
        # A variance changes by at most e a unit of link. So a step of 1 descends, and one of log(1 + move).
        estimates[moving] -= step * np.minimum(1.0, np.maximum(np.log1p(move), 1.0) / move)[:, None]
        if not len(moving := moving[move > _LAST_MOVE]):
            break
    return estimates[:, :size], estimates[:, size:]


def _over_time(cells: Floats, weights: Floats) -> Floats:
    if len(weights) == 1:
        return cells[:, :, 0] * weights
    return (cells.reshape(-1, len(weights)) @ weights).reshape(cells.shape[:2])


def _covariances(profiles: Profiles, cells: _Cells, curves: Floats, slopes: Floats, n_tested: int) -> Floats:
    """(p, edge, T): each tested column times the means' departures from their average, without slopes."""
    tested, adjusted = np.split(profiles.rows, [n_tested], axis=1)
    eta = (adjusted @ slopes[:, n_tested:].T)[:, :, None] * cells.phi.sum(axis=1) + curves @ cells.phi.T
    means = moments(profiles.family, eta, cells.counts)[1]
    means -= cells.counts * (means.sum(axis=0) / np.maximum(cells.counts.sum(axis=0), 1))
    return np.tensordot(tested.T, means, 1)
