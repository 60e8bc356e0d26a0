"""New subjects held against a fitted model: how well it predicts each, and where each is unusual."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Booleans, Floats, Integers, Networks, Progress, progress_between
from model_core.data.edges import Edges
from model_core.data.layout import Layout, check_cells, read_blocks
from model_core.design.basis import observation_times
from model_core.design.scaling import as_covariates
from model_core.errors import InputError
from model_core.results.predictor import Predictor
from model_core.results.record import ModelRecord
from model_core.results.sites import Sites, find_sites, site_offsets, site_widths
from model_core.results.spread import PREFIX, Spread, least_sd

_BLOCK_CELLS = 2**22
_MOST_LAG_EDGES = 2000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """New subjects, each compared with the subjects that the model was fitted on.

    Attributes
    ----------
    loss : array of shape (M,)
        The mean negative log-likelihood of the subject's observed cells. Lower is better.
    z : array of shape (M, n, n)
        How far each edge's mean over time lies above or below its prediction, in standard deviations of the
        fitted subjects, with long tails drawn in. It is NaN where the edge was never observed, and the
        diagonal is zero.
    deviation : array of shape (M,)
        The root mean square of the subject's z-scores. It is about 1 for a typical subject.
    centile : array of shape (M,)
        The percentage of subjects like the fitted ones that have a smaller deviation.
    control : array of shape (M,)
        Whether the subject helped to set its site's offset. Its own scores rest on the other controls.
    observed : array of shape (M,)
        The share of the subject's cells that are not missing. With none, its scores are NaN.
    warnings, notices : list of str
        What needs a second look, and what was done about sites.

    References
    ----------
    Cole and Green (1992), Smoothing reference centile curves: the LMS method and penalized likelihood.
    Statistics in Medicine 11, 1305-1319.
    """

    loss: Floats
    deviation: Floats
    centile: Floats
    control: Booleans = field(repr=False)
    observed: Floats = field(repr=False)
    edge_z: Array = field(repr=False)
    edges: Edges = field(repr=False)
    warnings: list[str] = field(repr=False)
    notices: list[str] = field(repr=False)

    @cached_property
    def z(self) -> Array:
        return self.edges.to_matrix(self.edge_z)


class _Subject(NamedTuple):
    """One subject's edges and linear predictor, each (T, E)."""

    values: Array
    eta: Floats


def evaluate(
    record: ModelRecord,
    X: Any,
    Y: Networks,
    times: ArrayLike | None = None,
    *,
    controls: ArrayLike | None = None,
    names: Sequence[str] = (),
    progress: Progress | None = None,
) -> Evaluation:
    """`X` is raw, and `names` are the columns of the fitted table. `controls` is a mask, or positions."""
    model, spread, design = record.predictor, spread_of(record), record.design
    _check_shape(model, Y, times)
    values, n_rows = design.read(X, names, average_unseen=True)
    x = as_covariates(design.filled(values, n_rows), Y.shape[0])
    sites = find_sites(design, X, values, _as_mask(controls, len(x)))
    offsets = _offsets(model, spread, x, Y, sites)
    loss, observed = np.full(len(x), np.nan), np.zeros(len(x))
    z, report = np.empty((len(x), model.edges.count), dtype=np.float32), progress_between(progress, 0, 1)
    for row, (cells, eta) in enumerate(_subjects(model, x, Y, range(len(x)))):
        eta += offsets.get(row, 0.0)
        seen = ~np.isnan(cells)
        if seen.any():
            loss[row] = -model.family.log_likelihood(cells[seen], eta[seen], model.dispersion).mean()
        observed[row], z[row] = seen.mean(), _scaled_residuals(model, spread, _Subject(cells, eta))
        report((row + 1) / len(x), "scoring the subjects")
    step = max(1, _BLOCK_CELLS // model.edges.count)
    for start in range(0, len(z), step):
        z[start : start + step] = spread.z(z[start : start + step].astype(float))
    z /= site_widths(sites, _root_mean_square(z), spread)[:, None]
    deviation = _root_mean_square(z)
    warnings = design.range_warnings(values) + sites.warnings
    scores = loss, deviation, spread.centile(deviation), sites.control, observed
    return Evaluation(*scores, z, model.edges, warnings, sites.notices)


def spread_of(record: ModelRecord) -> Spread:
    if f"{PREFIX}scale" not in record.arrays:
        raise InputError(
            "This model does not hold the spread of its subjects, as no model of release 0.1.0 does.",
            "model_id",
            "Fit it again with the same options, and evaluate the new model.",
        )
    return Spread.unpack(record.arrays, record.summary.n_edges)


def _check_shape(model: Predictor, Y: Networks, times: ArrayLike | None) -> None:
    if Y.shape[2] != model.edges.n_nodes:
        raise InputError(f"Y has {Y.shape[2]} nodes, but the model has {model.edges.n_nodes}.", "Y")
    remedy = "Subjects are compared over the fitted times. Mark the times that a subject lacks with NaN."
    if Y.shape[1] != len(model.times):
        raise InputError(f"Y has {Y.shape[1]} times, but the model has {len(model.times)}.", "Y", remedy)
    if times is not None and not np.allclose(observation_times(times, Y.shape[1]), model.times):
        raise InputError("The times are not those that the model was fitted on.", "times", remedy)


def _as_mask(controls: ArrayLike | None, count: int) -> Booleans:
    mask = np.zeros(count, dtype=bool)
    if controls is None:
        return mask
    given = np.asarray(controls)
    positions = given.dtype.kind in "iu" and given.ndim == 1 and len(np.unique(given)) == len(given)
    if given.dtype.kind == "b" and given.shape == (count,):
        mask |= given
    elif positions and ((given >= 0) & (given < count)).all():
        mask[given] = True
    elif given.size:
        raise InputError(
            f"controls must be {count} values of True or False, or different positions below {count}.",
            "controls",
        )
    if not mask.any():
        raise InputError("No subject is a control.", "controls", "Name some, or leave `controls` out.")
    return mask


def _subjects(model: Predictor, x: Floats, Y: Networks, rows: Sequence[int] | Integers) -> Iterator[_Subject]:
    """`rows` ascend."""
    layout, wanted = Layout(model.family, model.edges, model.basis, model.times), set(rows)
    for start, block in read_blocks(Y, _BLOCK_CELLS):
        for row in sorted(wanted.intersection(range(start, start + len(block)))):
            check_cells(layout, block[row - start][None], row)
            cells = model.edges.from_matrix(block[row - start]).astype(float)
            yield _Subject(cells, model.linear_predictor(x[row : row + 1])[0])


def _offsets(model: Predictor, spread: Spread, x: Floats, Y: Networks, sites: Sites) -> dict[int, Floats]:
    """What is added to the linear predictor, by subject."""
    rows = np.flatnonzero(sites.control)
    if len(rows) == 0:
        return {}
    means = np.array([_means(model, subject)[:2] for subject in _subjects(model, x, Y, rows)])
    return site_offsets(model, spread, sites, means[:, 0], means[:, 1])


def _means(model: Predictor, subject: _Subject) -> tuple[Floats, Floats, Floats]:
    """The observed and the expected mean over the observed times (NaN with none), and the residuals."""
    seen, expected = ~np.isnan(subject.values), model.family.mean(subject.eta)
    counts = np.where(seen.any(axis=0), seen.sum(axis=0), np.nan)
    residuals = np.where(seen, subject.values - expected, 0.0)
    mean = (expected * seen).sum(axis=0) / counts
    return mean + residuals.sum(axis=0) / counts, mean, residuals


def _scaled_residuals(model: Predictor, spread: Spread, subject: _Subject) -> Floats:
    observed, expected, residuals = _means(model, subject)
    seen, sd = ~np.isnan(subject.values), spread.sd(model.family, expected)
    if not seen.all():
        sd *= _widening((residuals - spread.center) * seen / spread.scale, seen)
    least = least_sd(model.family, seen.sum(axis=0))
    return np.asarray((observed - expected - spread.center) / np.maximum(sd, least))


def _widening(residuals: Floats, seen: Booleans) -> Floats:
    """(E,): how many times wider the mean of the observed times is than the mean of all would be.

    Neighbouring windows are alike, so a missing stretch costs more than scattered gaps. The subject's own
    residuals show how alike, at each lag.
    """
    n_times, some = len(seen), slice(None, None, 1 + seen.shape[1] // _MOST_LAG_EDGES)
    weights, lags = seen.astype(float), np.abs(np.subtract.outer(np.arange(n_times), np.arange(n_times)))
    sums, pairs = (
        np.bincount(lags.ravel(), (part[:, some] @ part[:, some].T).ravel()) for part in (residuals, weights)
    )
    known = np.flatnonzero(pairs)
    if len(known) == 0 or sums[0] == 0:
        return np.ones(seen.shape[1])
    # The longest lags have few pairs, so those that were never seen take the mean of the longer half.
    longer = known[len(known) // 2 :]
    by_lag = np.interp(
        np.arange(n_times), known, sums[known] / pairs[known], right=sums[longer].sum() / pairs[longer].sum()
    )
    covariance, counts = by_lag[lags], np.maximum(weights.sum(axis=0), 1)
    whole = max(covariance.mean(), by_lag[0] / n_times)
    ratio = (weights * (covariance @ weights)).sum(axis=0) / counts**2 / whole
    return np.asarray(np.sqrt(np.clip(ratio, 1, n_times / counts)))


def _root_mean_square(z: Array) -> Floats:
    seen = (~np.isnan(z)).sum(axis=1)
    return np.asarray(np.sqrt(np.nansum(np.square(z), axis=1, dtype=float) / np.where(seen, seen, np.nan)))
