"""Bands that come from the variation between subjects. Plain NumPy, and plain data to store.

A shrunk estimate is biased, and most of all on the edges that matter. So a band is built around the estimate
with its shrinkage undone, by a regression of the Pearson residuals on the covariates, and is then stretched
to hold the prediction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.errors import InputError
from model_core.families import Family
from model_core.results.layers import EdgeChoice, Layers

_BISECTIONS = 40
# Where the variance has vanished, an effect on the link scale is simply not known.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Bands:
    """The regression of the Pearson residuals on a constant (column 0) and on the scaled x less `center`.

    `corrections` are its coefficients. Those of columns l and m, on profile j and edge e, have the covariance
    `covariance[k, l, m] * spectrum[j] * scales[k, e]`, where k is 0 for the steady profile 0 and 1 for the
    rest. It has `freedom` degrees of freedom. `spread` (p,) is each column's standard deviation.
    """

    center: Floats
    spread: Floats
    corrections: Layers
    covariance: Floats
    spectrum: Floats
    scales: Array
    freedom: float

    def around_means(
        self, family: Family, means: Floats, x: Floats, phi: Floats, edges: EdgeChoice, level: float
    ) -> tuple[Floats, Floats]:
        """Pointwise bands around predicted `means` (M, T, edge)."""
        design = np.column_stack([np.ones(len(x)), x - self.center])
        kept = design * self._kept()[:, None]
        leverage = np.einsum("jml,jml->mj", kept @ self.covariance[self._kinds()], kept)
        parts = np.maximum(leverage, 0.0)[:, None, :] * self._profiles(phi) ** 2
        reach = self._critical(-NormalDist().inv_cdf((1 - level) / 2)) ** 2 * self._variance(parts, edges)
        centre = means + np.sqrt(family.variance(means)) * self.corrections.curves(design, phi, edges)
        lower, upper = _score_interval(family, np.clip(centre, *family.mean_range), reach)
        return np.minimum(lower, means), np.maximum(upper, means)

    def around_effects(
        self, family: Family, column: int, curves: Floats, phi: Floats, edges: Integers, level: float
    ) -> tuple[Floats, Floats]:
        """Bands (T, edge) that hold at all times at once.

        `curves` (2, T, edge) are the average subject's linear predictor and the column's effect.
        """
        typical, effects = curves
        # A slope is learnt from the subjects at the ends of the covariate, where a strong effect saturates.
        ends = math.sqrt(3) * self.spread[column] * effects
        low, middle, high = (family.variance(family.mean(typical + shift)) for shift in (-ends, 0, ends))
        root = np.sqrt(np.maximum(np.minimum(middle, (low + high) / 2), _LEAST_VARIANCE))
        leverage = self._kept()[:, column + 1] * self.covariance[self._kinds(), column + 1, column + 1]
        loadings = self._profiles(phi) * np.sqrt(leverage)
        half = (
            self._critical(_joint_quantile(loadings, level))
            * np.sqrt(self._variance(loadings**2, edges))
            / root
        )
        centre = effects + phi @ self.corrections.tubes(column + 1, edges).T / root
        return np.minimum(centre - half, effects), np.maximum(centre + half, effects)

    def pack(self) -> dict[str, Array]:
        names = "center", "spread", "covariance", "spectrum", "scales"
        arrays = {f"band_{name}": getattr(self, name) for name in names}
        return arrays | self.corrections.pack("band") | {"band_freedom": np.array([self.freedom])}

    @classmethod
    def unpack(cls, read: Callable[[str], Array], shape: tuple[int, int, int]) -> "Bands":
        """`shape` counts the columns, the edges and the splines."""
        p, n_edges, size = shape
        corrections = Layers.unpack("band", read, (p + 1, n_edges, size))
        expected = {
            "center": (p,),
            "spread": (p,),
            "covariance": (2, p + 1, p + 1),
            "spectrum": (len(corrections.profiles),),
            "scales": (2, n_edges),
            "freedom": (1,),
        }
        parts = [read(f"band_{name}") for name in expected]
        if [part.shape for part in parts] != list(expected.values()):
            raise ValueError("its bands do not agree in shape")
        center, spread, covariance, spectrum, scales, freedom = parts
        if any(
            np.any(part < 0) for part in (spread, covariance.diagonal(0, 1, 2), spectrum, scales, freedom - 1)
        ):
            raise ValueError("a variance of its bands is negative")
        return cls(center, spread, corrections, covariance, spectrum, scales, float(freedom[0]))

    def _kinds(self) -> Integers:
        return np.minimum(np.arange(len(self.spectrum)), 1)

    def _kept(self) -> Floats:
        """(J, p + 1): 1 where a column's curves are resolved down to that profile."""
        kept = np.zeros((len(self.spectrum), len(self.center) + 1))
        kept[self.corrections.index[:, 1], self.corrections.index[:, 0]] = 1.0
        return kept

    def _profiles(self, phi: Floats) -> Floats:
        """(T, J), each scaled by its standard error."""
        return np.asarray(phi @ self.corrections.profiles.T * np.sqrt(self.spectrum))

    def _variance(self, by_profile: Floats, edges: EdgeChoice) -> Floats:
        steady_and_rest = np.stack([by_profile[..., 0], by_profile[..., 1:].sum(axis=-1)], axis=-1)
        return np.asarray(steady_and_rest @ self.scales[:, edges])

    def _critical(self, z: float) -> float:
        """The quantile of Student's t that matches the normal quantile z, in Wallace's approximation."""
        freedom = self.freedom
        return math.sqrt(freedom * math.expm1(z * z / freedom * ((8 * freedom + 3) / (8 * freedom + 1)) ** 2))


def check_level(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, got {level!r}.", "level")
    return float(level)


def _score_interval(family: Family, centre: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """The means m with (centre - m)^2 <= reach * variance(m): for proportions, Wilson's interval.

    It stays inside the family's range, and does not collapse on an edge that was never seen.
    """
    low, high = family.mean_range
    origin = low if np.isfinite(low) else 0.0
    first, second, third = family.variance(origin + np.array([0.25, 0.5, 0.75]))
    curvature = min(8 * (first - 2 * second + third), 0.0)
    slope = 2 * (third - first) + 2 * curvature * (centre - origin - 0.5)
    square = 1 - reach * curvature
    middle = reach * slope / (2 * square)
    half = np.sqrt(middle**2 + reach * np.maximum(family.variance(centre), 0.0) / square)
    return np.maximum(centre + middle - half, low), np.minimum(centre + middle + half, high)


def _joint_quantile(loadings: Floats, level: float) -> float:
    """How far the standardised process `loadings` (T, J) @ normal ever strays, by the tube formula."""
    lengths = np.linalg.norm(loadings, axis=1)
    path = loadings[lengths > 0] / lengths[lengths > 0, None]
    arc = float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())
    low, high = 0.0, 10.0
    for _ in range(_BISECTIONS):
        z = (low + high) / 2
        tail = math.erfc(z / math.sqrt(2))
        # On a coarse grid of times, Bonferroni's bound is the smaller.
        miss = min(tail + arc / math.pi * math.exp(-z * z / 2), max(len(path), 1) * tail)
        low, high = (z, high) if miss > 1 - level else (low, z)
    return high
