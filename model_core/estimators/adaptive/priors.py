"""Learning from all edges how large a term's effects are: on most edges, and on the few that stand out."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from model_core.arrays import Booleans, Floats, Integers
from model_core.options import DEFAULT_N_BASIS
from model_core.runtime.jit import kernel

# A variance or a mean counts once it is this many standard errors from zero, and in full only well beyond.
# The steady profile is one chance to be wrong and the others are many, so they need more evidence.
_STEADY_EVIDENCE = 1.5
_VARYING_EVIDENCE = 3.0
_REWEIGHTINGS = 3
_MIXTURE_ROUNDS = 4
# The chance that noise alone starts a sparse part for a term.
_FALSE_START = 0.02


class Normal(NamedTuple):
    """A term's prior on every edge of a set: `mean` (C, J) for each column, and one `variance` (J,)."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Estimates:
    """Unshrunk coefficients `values` (C, J, E) of a term's C columns, and their noise.

    The noise has the variance `leverage` (C, J) times one of three measures. `raw` (J, E) is unbiased.
    `smooth` (J, E) is steadier. `pooled` (J,) / `information` (E,) owes nothing to an edge's own residuals,
    so it can weigh the edges without bias. `redundancy` and `common` (J,) are as in `Noise`.
    The values are slow to copy, so `places` says which of their edges the other arrays describe.
    """

    values: Floats
    leverage: Floats
    raw: Floats
    smooth: Floats
    pooled: Floats
    information: Floats
    redundancy: Floats
    common: Floats
    freedom: float
    places: Integers

    def on(self, edges: Booleans) -> "Estimates":
        if edges.all():
            return self
        names = "places", "raw", "smooth", "information"
        kept: dict[str, Any] = {name: np.compress(edges, getattr(self, name), axis=-1) for name in names}
        if 2 * (count := len(kept["places"])) < len(edges):
            kept |= {"values": np.take(self.values, kept["places"], axis=2), "places": np.arange(count)}
        return replace(self, **kept)

    def prior(self, *, centred: bool = False) -> Normal:
        """The mean and the variance of the true coefficients. `centred` takes the mean to be zero."""
        mean = np.zeros(self.values.shape[:2])
        if not len(self.information):
            return Normal(mean, np.zeros(len(self.pooled)))
        variance = self._variance(mean)
        if not centred and (mean := self._mean(variance)).any():
            variance = self._variance(mean)
        return Normal(mean, variance)

    def outstanding(self, caution: Floats) -> Booleans:
        """(E,): the edges that more probably come from a second, wider normal than from the bulk.

        Each edge's noise counts `caution` (E,) times.
        """
        cautious = replace(self, smooth=self.smooth * caution)
        flagged = cautious._extreme()
        for _ in range(_MIXTURE_ROUNDS):
            if not 0 < 2 * flagged.sum() <= len(flagged):
                return np.zeros_like(flagged)
            bulk, wide = self.on(~flagged).prior(), self.on(flagged).prior(centred=True)
            used = np.flatnonzero(wide.variance > bulk.variance)
            squares = (self.values[:, used] - bulk.mean[:, used, None]) ** 2
            noise = self.leverage[:, used, None] * cautious.smooth[used]
            narrow, broad = noise + bulk.variance[used, None], noise + wide.variance[used, None]
            evidence = 0.5 * np.sum(squares * (1 / narrow - 1 / broad) - np.log(broad / narrow), axis=(0, 1))
            before, flagged = flagged, evidence > np.log((~flagged).sum() / flagged.sum())
            if np.array_equal(before, flagged):
                break
        return flagged

    def _padded(self, weights: Floats) -> Floats:
        """With zeros on the other edges of `values`."""
        padded = np.zeros((*weights.shape[:-1], self.values.shape[2]))
        padded[..., self.places] = weights
        return padded

    def _extreme(self) -> Booleans:
        """Edges far out from a bulk whose centre and width are medians, so that they cannot hide in it."""
        values, (n_columns, _, count) = self.values[:, :DEFAULT_N_BASIS], self.values.shape
        some = slice(None, None, 1 + count // 1000)
        squares = (values - np.median(values[..., some], axis=2, keepdims=True)) ** 2
        noise = self.leverage[:, :DEFAULT_N_BASIS, None] * self.smooth[:DEFAULT_N_BASIS]
        excess = np.median(squares[..., some] / chdtri(1, 0.5) - noise[..., some], axis=(0, 2))
        statistics = np.sum(squares / (noise + np.maximum(excess, 0.0)[:, None]), axis=0)
        chance = _FALSE_START / (2 * count)
        steady = statistics[0] > chdtri(n_columns, chance)
        return np.asarray(steady | (statistics.sum(axis=0) > chdtri(n_columns * len(statistics), chance)))

    def _variance(self, mean: Floats) -> Floats:
        (n_columns, n_profiles), count = self.values.shape[:2], len(self.places)
        # First with the weights that are best for telling a small variance from none.
        by_edge, by_column = self.information**2, self.leverage**-2.0
        excess = _weighted_squares(self.values, mean, self._padded(by_edge))
        excess -= self.leverage * (self.raw @ by_edge)
        weight = by_column.sum(axis=0) * by_edge.sum()
        variance = np.sum(by_column * excess, axis=0) / weight
        # Edges that move together, as all do in a subject who is high everywhere, are less evidence.
        inflation = (1 + (count - 1) * self.redundancy) * (1 + n_columns / self.freedom)
        own = np.maximum(self.pooled**2, self.smooth**2 @ by_edge**2 / by_edge.sum())
        errors = 2 * inflation * own / weight
        clear = variance**2 * (variance > 0) > (2 * _VARYING_EVIDENCE) ** 2 * errors
        # Profiles that are unclear alone are judged with their neighbours, an octave at a time.
        octave = np.where(clear, n_profiles + np.arange(n_profiles), np.frexp(np.arange(n_profiles))[1])
        precision = np.bincount(octave, 1 / errors)[octave]
        variance = np.maximum(np.bincount(octave, variance / errors)[octave] / precision, 0.0)
        trust = _trust(variance**2 * precision)
        for profile in np.flatnonzero(clear).tolist():
            deviations = np.take(self.values[:, profile], self.places, axis=1) - mean[:, profile, None]
            variance[profile] = self._reweighted(deviations, profile, variance[profile])
        return np.asarray(variance * trust)

    def _reweighted(self, deviations: Floats, profile: int, variance: float) -> float:
        leverage = self.leverage[:, profile, None]
        excess, noise = (
            deviations**2 - leverage * self.raw[profile],
            leverage * self.pooled[profile] / self.information,
        )
        for _ in range(_REWEIGHTINGS):
            weights = 1 / np.square(variance + noise)
            variance = max(float(np.sum(weights * excess) / weights.sum()), variance / 4)
        return variance

    def _mean(self, variance: Floats) -> Floats:
        noise = self.leverage.mean(axis=0)[:, None] * self.pooled[:, None] / self.information
        weights = 1 / (variance[:, None] + noise)
        weights /= weights.sum(axis=1, keepdims=True)
        mean = np.vecdot(self.values, self._padded(weights))
        own = self.common * np.sum(weights * np.sqrt(self.smooth), axis=1) ** 2
        own += np.sum(weights**2 * self.smooth, axis=1)
        errors = self.leverage * own + variance * np.sum(weights**2, axis=1)
        # With one column, this is its squared z. With more, it is as far out in their chi-square.
        surprise = 1 + (np.mean(mean**2 / errors, axis=0) - 1) * np.sqrt(len(mean))
        return np.asarray(mean * _trust(surprise, steady=_VARYING_EVIDENCE))


@kernel
def _weighted_squares(values: Floats, mean: Floats, weights: Floats) -> Floats:
    """(C, J): over the edges, about `mean`, without the copies that NumPy would make."""
    sums = np.empty(mean.shape)
    for column, profile in np.ndindex(mean.shape):
        own, center, total = values[column, profile], mean[column, profile], 0.0
        for edge in range(len(own)):
            total += weights[edge] * (own[edge] - center) ** 2
        sums[column, profile] = total
    return sums


def _trust(squared_z: Floats, steady: float = _STEADY_EVIDENCE) -> Floats:
    """(J,): from 0, up to the needed evidence, towards 1 far past it (the non-negative garrote)."""
    needed = np.where(np.arange(len(squared_z)) == 0, steady, _VARYING_EVIDENCE) ** 2
    return np.asarray(1 - needed / np.maximum(squared_z, needed))
