"""The second pass over the networks, which measures the bands."""

import numpy as np

from model_core.arrays import Array, Floats, Integers, Networks, Progress
from model_core.data.layout import read_blocks
from model_core.estimators.adaptive.fit import Fit
from model_core.estimators.adaptive.noise import sampled_edges, sandwich, standard_residuals
from model_core.results.intervals import Bands
from model_core.results.layers import Layers
from model_core.results.predictor import Predictor
from model_core.runtime.callbacks import call_cumulants
from model_core.runtime.jit import kernel
from model_core.runtime.threads import run_chunks
from model_core.solver.cumulants import address_of

# A term is resolved down to the last profile on which its fit has this share of the noise's power.
_RESOLVED = 0.03
_BLOCK_CELLS = 2**17
# Events' worth of weight that draws an edge's variance to that of all edges.
_POOLED_EVENTS = 3.0


def measure_bands(
    fit: Fit, predictor: Predictor, networks: Networks, clusters: Integers, progress: Progress
) -> Bands:
    cells, columns, X = fit.cells, fit.cells.columns, fit.cells.statistics.design[:, 1:]
    depths = _depths(fit)
    regression = _Regression(fit, predictor, int(depths.max()))
    for start, block in read_blocks(networks):
        progress(start / len(X), "measuring the intervals")
        regression.add(block, start)
    freedom = max(len(X) - columns.rank, 1)
    fitted = np.tensordot(columns.inverse, regression.sums, 1)
    squares = regression.squares - np.einsum("lje,lje->je", regression.sums, fitted) * (len(X) > columns.rank)
    # Cells that are missing, or whose variance is below the floor, count for less than a whole one.
    share = np.maximum(regression.seen / (len(X) * len(cells.curves)), 1e-3)
    variance = np.maximum(squares, 0.0) / (freedom * share)
    spectrum = np.maximum(variance @ share / share.sum(), 1e-3 * fit.dispersion[: len(variance)].mean(axis=1))
    ratios = variance / spectrum[:, None]
    scales = np.stack([ratios[0], ratios[1:].mean(axis=0) if len(ratios) > 1 else ratios[0]])
    events = len(X) * len(cells.curves) * fit.information
    scales = (events * scales + _POOLED_EVENTS) / (events + _POOLED_EVENTS) / share
    recode = columns.recode.copy()
    recode[0, 1:] = 0.0  # The bands' own columns are centred.
    covariance = np.stack(
        [
            recode @ sandwich(columns, standard_residuals(columns, own), clusters) @ recode.T
            for own in regression.sample
        ]
    )
    index = np.argwhere(np.arange(depths.max()) < depths[:, None])
    maps = (np.tensordot(recode, fitted, 1)[tuple(index.T)] / share).astype(np.float32)
    corrections = Layers(cells.profiles[: depths.max()], index, maps)
    independent = max(min(freedom, len(np.unique(clusters)) - 1), 1)
    return Bands(
        X.mean(axis=0),
        X.std(axis=0),
        corrections,
        covariance,
        spectrum,
        scales.astype(np.float32),
        independent,
    )


def _depths(fit: Fit) -> Integers:
    """(1 + p,): how many profiles the baseline and each column of X need."""
    columns = fit.cells.columns
    depths = np.ones(len(columns.recode), dtype=np.int64)
    for own, group in zip([slice(0, 1), *columns.terms], [(-1,), *columns.groups], strict=True):
        sizes = 1 / columns.inverse.diagonal()[own]
        power = np.tensordot(sizes, fit.coefficients[own] ** 2, 1) * fit.information / fit.dispersion
        flagged = fit.flagged[own.start]
        typical = np.maximum(power.mean(axis=1), power[:, flagged].mean(axis=1) if flagged.any() else 0.0)
        resolved = np.flatnonzero(typical > _RESOLVED * len(sizes) * fit.inflation[own.start])
        depths[np.add(group, 1)] = 1 + resolved.max(initial=0)
    return depths


class _Regression:
    """Sums of the Pearson residuals on the first profiles: with the working columns, and of their squares."""

    def __init__(self, fit: Fit, predictor: Predictor, depth: int) -> None:
        self.cells, self.predictor, self.curves = fit.cells, predictor, fit.cells.curves[:, :depth].T.copy()
        n_edges = fit.cells.n_edges
        self.sums = np.zeros((len(fit.cells.sums), depth, n_edges))
        self.squares, self.seen = np.zeros((depth, n_edges)), np.zeros(n_edges)
        self.sampled = sampled_edges(n_edges)
        self.sample = np.zeros((2, fit.cells.n_subjects, len(self.sampled)))
        # One event where none was expected must not outweigh all the others.
        self.floor = (
            1e-30 if fit.cells.family.free_dispersion else 1 / (fit.cells.n_subjects * len(fit.cells.curves))
        )

    def add(self, block: Array, first: int) -> None:
        flat, subjects = block.reshape(*block.shape[:2], -1), slice(first, first + len(block))
        step = max(32, _BLOCK_CELLS // (flat.shape[0] * flat.shape[1]))
        run_chunks(
            lambda start, stop: self._add_edges(flat, subjects, slice(start, stop)), len(self.seen), step
        )

    def _add_edges(self, flat: Array, subjects: slice, edges: slice) -> None:
        cells = self.cells
        eta = self.predictor.scaled_predictor(cells.statistics.design[subjects, 1:], cells.layout.phi, edges)
        places, family = cells.layout.edges.cells[edges], address_of(cells.family)
        _to_residuals(family, flat, places, self.floor, eta, self.seen[edges])
        on_profiles = self.curves @ eta
        self.sums[..., edges] += np.tensordot(cells.columns.design[subjects].T, on_profiles, 1)
        self.squares[:, edges] += np.einsum("ije,ije->je", on_profiles, on_profiles)
        own = slice(*np.searchsorted(self.sampled, [edges.start, edges.stop]))
        kept = on_profiles[:, :2, self.sampled[own] - edges.start].swapaxes(0, 1)
        self.sample[: len(kept), subjects, own] = kept


@kernel
def _to_residuals(
    family: int, flat: Array, places: Integers, floor: float, eta: Floats, seen: Floats
) -> None:
    """Turn `eta` (N, T, edge) into Pearson residuals of the `places` in `flat`. `seen` counts the cells."""
    values, observed = np.empty(len(places)), np.empty(len(places))
    mean, variance = np.empty(len(places)), np.empty(len(places))
    for subject, time in np.ndindex(eta.shape[:2]):
        row, own = flat[subject, time], eta[subject, time]
        for e in range(len(places)):
            value = np.float64(row[np.uint64(places[e])])
            values[e], observed[e] = value if value == value else 0.0, value == value
        call_cumulants(family, own, observed, mean, variance)
        for e in range(len(places)):
            # Roots are three times as fast in single precision.
            spread = np.float32(min(variance[e], 1e30))
            inverse = np.float32(1) / np.sqrt(spread + np.float32(floor))
            own[e] = (values[e] - mean[e]) * inverse
            seen[e] += np.sqrt(spread) * inverse
