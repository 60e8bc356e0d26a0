"""Edges that count events. SciPy is imported late: it is slow to load, and the service starts without it."""

import math

import numpy as np

from model_core.arrays import Array, Booleans, Floats
from model_core.errors import InputError
from model_core.families.base import MAX_EXPONENT, Family
from model_core.runtime.vector_math import exp

_SIMULATED_MEAN_LIMIT = 1e9


class Poisson(Family):
    name, link_name, values = "poisson", "log", "whole numbers from 0 up"
    mean_range, dtype = (0.0, np.inf), np.int32
    # The paper's baseline passes 10 on the link scale, which as a log rate would be 20,000 events a cell.
    simulated_baseline_limit = 3.0

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, MAX_EXPONENT))

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def log_likelihood(self, y: Array, eta: Floats, dispersion: float = 1.0) -> Floats:
        from scipy.special import gammaln

        return np.asarray(y * eta - self.mean(eta) - gammaln(np.asarray(y, dtype=float) + 1.0))

    def allows(self, y: Array) -> Booleans:
        return np.asarray(np.isfinite(y) & (y >= 0) & (y == np.floor(y)))

    @staticmethod
    def cumulant_loop(eta: Floats, weights: Floats, mean: Floats, variance: Floats) -> float:
        total = 0.0
        for c in range(len(eta)):
            rate = weights[c] * exp(max(-100.0, min(eta[c], 0.5 * MAX_EXPONENT)))
            total += rate
            mean[c] = rate
            variance[c] = rate
        return total

    @staticmethod
    def constant_loop(values: Floats) -> float:
        total, n_wrong = 0.0, 0
        for c in range(len(values)):
            n_wrong += values[c] < 0.0 or values[c] != np.floor(values[c])
            if values[c] > 1.0:
                total += math.lgamma(values[c] + 1.0)
        return np.nan if n_wrong else total

    def levels(self, means: Floats, dependent: bool) -> Array:
        if means.max(initial=0) > _SIMULATED_MEAN_LIMIT:
            raise InputError(f"A simulated count would pass {_SIMULATED_MEAN_LIMIT:g}. Lower effect.")
        return super().levels(means, dependent)

    def draw(self, levels: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(levels))

    def from_normal(self, levels: Array, noise: Array) -> Array:
        from scipy.special import ndtr
        from scipy.stats import poisson

        return np.asarray(poisson.ppf(ndtr(noise.astype(float)), levels))
