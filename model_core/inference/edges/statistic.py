"""One term's scores on some edges, as observed and under each flip of signs."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Floats
from model_core.inference.edges import stacks
from model_core.inference.edges.flips import SignFlips, variance_scales
from model_core.inference.edges.regression import Fit, Observed, Regression
from model_core.inference.edges.sample import Sample

# Flipping signs is exact for symmetric noise, whatever variance a score is divided by. With skewed noise, a
# score over a variance that is a share s the sandwich estimate, and otherwise the pooled one, has skewness
# 1 - 3s times its own. A third would cancel that to first order only, so the share is smaller where the
# sandwich is the smaller of the two and larger where it is the larger: both tails then err on the safe side.
_SHARE_BELOW, _SHARE_ABOVE = 0.15, 0.5
_TOLERANCE = 0.3
# Projections are float32, so variation below this share of their sum of squares is rounding.
_ROUNDING = 1e-11
# In families with a known variance, edges that vary this little are the same in everyone.
_LEAST_DISPERSION = 1e-4
_RIDGE = 1e-5
# In the logarithm of the noise.
_WIDEST_TREND = 1.0


class Chunk(NamedTuple):
    """What all terms share of some edges: the means, their full fit, and the steady model's fit over time."""

    observed: Observed
    full: Fit
    over_time: Fit | None


class Draws(NamedTuple):
    """(draw, edge) squared scores, the observed first: of the mean over time, and of change over time.

    For the network tests, `signed` is the mean's score itself, where the term has one column. `summable` is
    its square over the pooled variance alone, which has the same expectation as its flips however skewed.
    """

    mean: Array
    change: Array | None
    signed: Array | None = None
    summable: Array | None = None


class Term:
    """Some columns, tested against the model that has all the others."""

    def __init__(self, regression: Regression, sample: Sample, columns: list[int], n_curves: int) -> None:
        self._regression, self._sample = regression, sample
        self._span, self._added = regression.split(columns)
        self.width, self.df = self._added.shape[1], sample.n_rows - self._span.shape[1]
        self.has_sign = len(columns) == 1
        # With as many curves as subjects, any labelling would explain them perfectly.
        self.n_curves = max(0, min(n_curves, (self.df - self.width - 1) // 2))

    def prepare(self, flips: SignFlips, means: Floats, noise: Floats, within: Floats) -> None:
        """`means` (N, m) are those of some edges. `noise` and `within` (N,) say how noisy each row is."""
        basis, self._flips = self._regression.basis, flips
        columns = basis @ self._added
        self._noise = noise * np.exp(columns @ (columns.T @ within))
        # If the pooled variance came mostly from the noisier side of the term, it would follow the score and
        # skew it. So each side counts by the inverse square of its variance, about as its skew grows.
        trend = columns @ (columns.T @ np.log(self._noise))
        self._votes = np.exp(-2 * np.clip(trend, -_WIDEST_TREND, _WIDEST_TREND))
        self._scales = variance_scales(flips, self._sample, basis @ self._span, columns, means)

    def draws(self, chunk: Chunk, for_networks: bool, tolerance: float = _TOLERANCE) -> Draws:
        """`tolerance` is that of the null model's fit. The scores make up for its error to first order."""
        flips, scales, totals = self._flips, self._scales, chunk.observed.totals
        rounding = _ROUNDING * np.vecdot(totals, totals)
        change = None
        if self.n_curves and (steady := chunk.over_time) is not None:
            scores = self._scores(
                steady, steady.residuals[:, : self.n_curves], rounding, np.ones_like(self._votes)
            )
            change = flips.squares(_times(scores.by_mixed, scores.columns), scores.residuals, scales)
            change[0] *= self._kept_by_flips(scores)
        null = self._regression.fit(chunk.observed, tolerance, self._span, chunk.full)
        scores = self._scores(null, null.residuals[:, None], rounding, self._votes)
        columns, signed, summable = _times(scores.by_mixed, scores.columns), None, None
        if self.width == 1 and for_networks:
            signed = flips.sums((columns * scores.residuals)[:, 0].T) * np.sqrt(scales)[:, None]
            mean = signed**2
            summable = mean * ((scores.by_pooled / scores.by_mixed) ** 2).ravel().astype(np.float32)
        else:
            mean = flips.squares(columns, scores.residuals, scales)
            if for_networks:
                summable = flips.squares(_times(scores.by_pooled, scores.columns), scores.residuals, scales)
        if summable is not None:
            summable[0] *= self._regression.kept_by_weights(null, self._span)
        return Draws(mean, change, signed if self.has_sign else None, summable)

    def _kept_by_flips(self, scores: "_Scores") -> Floats:
        """(edge,): about what share of the observed squared score a flipped one has, where few units vary.

        The baseline of a rare edge is fitted to the few who ever have it, so their residuals add up to zero.
        """
        squares = self._sample.unit_sums(scores.squares).astype(float)
        concentration = np.vecdot(squares, squares) / np.maximum(squares.sum(axis=1) ** 2, 1e-100)
        ordinary = 2 * (1 + 2 / self.n_curves) / self._sample.n_units  # Twice that of normal residuals.
        return np.asarray(np.clip(1 - 2 * (concentration - ordinary), 0.0, 1.0))

    def _scores(self, fit: Fit, residuals: Floats, rounding: Floats, votes: Floats) -> "_Scores":
        sample, weights = self._sample, fit.weights
        columns, residuals = self._regression.partial_out(fit, residuals, self._span, self._added)
        total = weights.sum(axis=1)
        if not self._regression.family.free_dispersion:
            rounding = np.maximum(rounding, _LEAST_DISPERSION * np.maximum(total, 1.0))
        weights = weights * self._noise
        weights *= (total / np.maximum(weights.sum(axis=1), 1e-100))[:, None]
        residuals = _standardised(residuals, votes, weights @ votes * self.df / sample.n_rows, rounding)
        pooled, squares = stacks.gram(columns, weights), np.einsum("eki,eki->ei", residuals, residuals)
        if sample.clustered:
            deviations = np.sqrt(weights)
            roots = np.sqrt(votes)
            correlation = sample.correlation(
                residuals * roots * np.sqrt(sample.n_rows / self.df), deviations * roots
            )
            alike = np.ones(sample.n_units)
            shared = stacks.gram(sample.unit_sums(columns * deviations[:, None]), alike)
            pooled += correlation[:, None, None] * (shared - pooled)
            products = (columns * series[:, None] for series in residuals.swapaxes(0, 1))
            sandwich = np.sum([stacks.gram(sample.unit_sums(own), alike) for own in products], axis=0)
        else:
            sandwich = stacks.gram(columns, squares)
        sandwich *= sample.n_rows / self.df / residuals.shape[1]
        pooled += (1e-8 * total / sample.n_rows + 1e-30)[:, None, None] * np.eye(self.width)
        return _Scores(columns, residuals, squares, *_whiteners(pooled, sandwich))


class _Scores(NamedTuple):
    """A score adds a column times a series of residuals over the rows. `squares` are added over the series.

    The last two are (edge, d, d). They bring the scores to unit variance, as pooled and as mixed.
    """

    columns: Floats
    residuals: Floats
    squares: Floats
    by_pooled: Floats
    by_mixed: Floats


def _whiteners(pooled: Floats, sandwich: Floats) -> tuple[Floats, Floats]:
    by_pooled = turned = _whitener(pooled)
    if pooled.shape[1] == 1:
        ratios = (sandwich / pooled)[:, 0]
    else:
        ratios, directions = np.linalg.eigh(by_pooled @ sandwich @ by_pooled.swapaxes(1, 2))
        turned = directions.swapaxes(1, 2) @ by_pooled
    mixed = 1 + (ratios - 1) * np.where(ratios < 1, _SHARE_BELOW, _SHARE_ABOVE)
    return by_pooled, turned / np.sqrt(mixed)[..., None]


def _standardised(residuals: Floats, votes: Floats, total: Floats, rounding: Floats) -> Floats:
    """Uncorrelated series whose squares, weighted by `votes`, add up to `total`; zeros if rows are alike."""
    gram, size = stacks.gram(residuals, votes), residuals.shape[1]
    squares = np.trace(gram, axis1=1, axis2=2)
    varies = squares > rounding
    gram += np.where(varies, _RIDGE * squares / size, 1.0 + squares)[:, None, None] * np.eye(size)
    return _times(_whitener(gram) * np.sqrt(total * varies)[:, None, None], residuals)


def _whitener(gram: Floats) -> Floats:
    return np.asarray(1 / np.sqrt(gram) if gram.shape[1] == 1 else np.linalg.inv(np.linalg.cholesky(gram)))


def _times(matrices: Floats, series: Floats) -> Floats:
    matrices = matrices.astype(series.dtype, copy=False)
    return np.asarray(matrices * series if matrices.shape[1] == 1 else matrices @ series)
