"""One term's scores on some edges, as observed and under each flip of signs."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Array, Floats
from model_core.inference.edges import stacks
from model_core.inference.edges.flips import SignFlips, variance_scales
from model_core.inference.edges.regression import Fit, Observed, Regression
from model_core.inference.edges.sample import Sample
from model_core.runtime.jit import kernel
from model_core.runtime.loops import add_multiple, inner
from model_core.solver.small_linalg import cholesky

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
# The variances of more columns are quicker found from those of the whole basis.
_FEW_COLUMNS = 4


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
            change = flips.squares(self._columns(scores.mixed), scores.residuals, scales)
            change[0] *= self._kept_by_flips(scores)
        null = self._regression.fit(chunk.observed, tolerance, self._added, chunk.full)
        scores = self._scores(null, null.residuals[:, None], rounding, self._votes)
        columns, signed, summable = self._columns(scores.mixed), None, None
        if self.width == 1 and for_networks:
            signed = flips.sums(columns[0] * scores.residuals[0]) * np.sqrt(scales)[:, None]
            mean = signed**2
            summable = mean * scores.ratios.ravel().astype(np.float32)
        else:
            mean = flips.squares(columns, scores.residuals, scales)
            if for_networks:
                summable = flips.squares(self._columns(scores.pooled), scores.residuals, scales)
        if summable is not None:
            summable[0] *= self._regression.kept_by_weights(null, self._added)
        return Draws(mean, change, signed if self.has_sign else None, summable)

    def _columns(self, coordinates: Floats) -> Array:
        """(d, N, edge), as the flips take them."""
        basis = self._regression.basis.astype(np.float32)
        return np.asarray(basis @ np.ascontiguousarray(coordinates.transpose(1, 2, 0), dtype=np.float32))

    def _kept_by_flips(self, scores: "_Scores") -> Floats:
        """(edge,): about what share of the observed squared score a flipped one has, where few units vary.

        The baseline of a rare edge is fitted to the few who ever have it, so their residuals add up to zero.
        """
        squares = self._sample.unit_sums(scores.squares).astype(float)
        concentration = np.vecdot(squares, squares) / np.maximum(squares.sum(axis=1) ** 2, 1e-100)
        ordinary = 2 * (1 + 2 / self.n_curves) / self._sample.n_units  # Twice that of normal residuals.
        return np.asarray(np.clip(1 - 2 * (concentration - ordinary), 0.0, 1.0))

    def _scores(self, fit: Fit, residuals: Floats, rounding: Floats, votes: Floats) -> "_Scores":
        sample, raw, total = self._sample, np.ascontiguousarray(residuals), fit.weights.sum(axis=1)
        coordinates, residuals = self._regression.partial_out(fit, raw, self._added)
        if not self._regression.family.free_dispersion:
            rounding = np.maximum(rounding, _LEAST_DISPERSION * np.maximum(total, 1.0))
        weights, squares = np.empty((2, *fit.weights.shape))
        share = self.df / sample.n_rows
        _standardise(
            raw, fit.weights, total, self._noise, votes, share, rounding, residuals, weights, squares
        )
        pooled, sandwich = self._variances(coordinates, residuals, squares, weights, votes)
        sandwich /= share * residuals.shape[1]
        pooled += (1e-8 * total / sample.n_rows + 1e-30)[:, None, None] * np.eye(self.width)
        by_row = stacks.transposed(residuals.reshape(len(total), -1)).reshape(*residuals.shape[1:], -1)
        return _Scores(by_row, squares, *_whitened(coordinates, pooled, sandwich))

    def _variances(
        self, coordinates: Floats, residuals: Floats, squares: Floats, weights: Floats, votes: Floats
    ) -> list[Floats]:
        """Each (edge, d, d): of a score, as pooled over the rows and as the sandwich has it."""
        sample, regression = self._sample, self._regression
        if self.width > _FEW_COLUMNS and not sample.clustered:
            grams = [regression.gram(own).T.copy() for own in (weights, squares)]
            # Keeps them positive where a few rows have all the weight, and the products nearly cancel.
            for gram in grams:
                gram += 1e-14 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(regression.size)
            return [coordinates @ gram @ coordinates.swapaxes(1, 2) for gram in grams]
        columns = np.tensordot(coordinates, regression.basis.T, 1)
        pooled = stacks.gram(columns, weights)
        if not sample.clustered:
            return [pooled, stacks.gram(columns, squares)]
        deviations, roots, alike = np.sqrt(weights), np.sqrt(votes), np.ones((len(weights), sample.n_units))
        correlation = sample.correlation(
            residuals * roots * np.sqrt(sample.n_rows / self.df), deviations * roots
        )
        shared = stacks.gram(sample.unit_sums(columns * deviations[:, None]), alike)
        products = (columns * series[:, None] for series in residuals.swapaxes(0, 1))
        sandwich = np.sum([stacks.gram(sample.unit_sums(own), alike) for own in products], axis=0)
        return [pooled + correlation[:, None, None] * (shared - pooled), sandwich]


class _Scores(NamedTuple):
    """A score adds a column times a series of `residuals` (K, N, edge), whose `squares` are (edge, N).

    `pooled` and `mixed` are the (edge, d, q) coordinates of columns that give the scores a variance of one,
    by each measure. `ratios` (edge, d) are the mixed variances over the pooled.
    """

    residuals: Array
    squares: Floats
    pooled: Floats
    mixed: Floats
    ratios: Floats


def _whitened(coordinates: Floats, pooled: Floats, sandwich: Floats) -> tuple[Floats, Floats, Floats]:
    if pooled.shape[1] == 1:
        coordinates, ratios = coordinates / np.sqrt(pooled), (sandwich / pooled)[:, 0]
    else:
        inverse = np.linalg.inv(np.linalg.cholesky(pooled))
        ratios, directions = np.linalg.eigh(inverse @ sandwich @ inverse.swapaxes(1, 2))
        coordinates = directions.swapaxes(1, 2) @ inverse @ coordinates
    ratios = 1 + (ratios - 1) * np.where(ratios < 1, _SHARE_BELOW, _SHARE_ABOVE)
    return coordinates, coordinates / np.sqrt(ratios)[..., None], ratios


@kernel
def _standardise(
    raw: Array, weights: Floats, totals: Floats, noise: Floats, votes: Floats, share: float, rounding: Floats,
    residuals: Array, noisy_weights: Floats, squares: Floats,
) -> None:  # fmt: skip
    """Turn the fit in `residuals` (edge, K, N) into what it leaves of `raw`, as uncorrelated series.

    Their squares add up to `share` of the `noisy_weights`, both counted by `votes`. Where all rows are alike
    they are zeros.
    """
    _, size, n_rows = raw.shape
    gram, scratch = np.empty((size, size)), np.empty(n_rows, raw.dtype)
    for edge in range(len(raw)):
        series, own, noisy, total = residuals[edge], weights[edge], noisy_weights[edge], squares[edge]
        scale = totals[edge] / max(inner(own, noise), 1e-100)
        for i in range(n_rows):
            noisy[i], total[i] = own[i] * noise[i] * scale, 0.0
        trace = 0.0
        for j in range(size):
            row, first = series[j], raw[edge, j]
            for i in range(n_rows):
                row[i] = first[i] - own[i] * row[i]
                scratch[i] = row[i] * votes[i]
            for k in range(j + 1):
                gram[j, k] = inner(scratch, series[k])
            trace += gram[j, j]
        if not trace > rounding[edge]:
            series[:] = 0.0
            continue
        for j in range(size):
            for k in range(j + 1):
                gram[j, k] = gram[j, k] / trace + (j == k) * _RIDGE / size
        cholesky(gram)
        scale = np.sqrt(inner(noisy, votes) * share / trace)
        for j in range(size):
            row, factor = series[j], raw.dtype.type(scale * gram[j, j])
            # Summed apart, since a loop that reads and writes one array is not vectorised.
            for i in range(n_rows):
                scratch[i] = factor * row[i]
            for k in range(j):
                add_multiple(raw.dtype.type(-gram[j, k] * gram[j, j]), series[k], scratch)
            for i in range(n_rows):
                row[i] = scratch[i]
                total[i] += scratch[i] * scratch[i]
