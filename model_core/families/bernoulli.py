"""Edges that are present or absent."""

import numpy as np

from model_core.arrays import Array, Booleans, Floats
from model_core.families.base import MAX_EXPONENT, Family
from model_core.runtime.vector_math import exp, twice_atanh


class Bernoulli(Family):
    name, link_name, values = "bernoulli", "logit", "0 or 1"
    mean_range, binary, dtype = (0.0, 1.0), True, np.uint8

    def mean(self, eta: Floats) -> Floats:
        return 1.0 / (1.0 + np.exp(np.minimum(-eta, MAX_EXPONENT)))

    def link(self, mean: Floats) -> Floats:
        return np.log(mean) - np.log1p(-mean)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1.0 - mean)

    def log_likelihood(self, y: Array, eta: Floats, dispersion: float = 1.0) -> Floats:
        return np.asarray(y * eta - np.logaddexp(0.0, eta))

    def allows(self, y: Array) -> Booleans:
        return np.asarray((y == 0) | (y == 1))

    @staticmethod
    def cumulant_loop(eta: Floats, weights: Floats, mean: Floats, variance: Floats) -> float:
        total = 0.0
        # Two loops, because one would be too long a chain for the processor to overlap its turns.
        for c in range(len(eta)):
            # Stop short of the subnormal numbers, which are slow.
            variance[c] = exp(-min(abs(eta[c]), 100.0))
        for c in range(len(eta)):
            x, weight, z = eta[c], weights[c], variance[c]
            # One division gives both 1 / (1 + z) and z / (2 + z), whose 2 atanh is log(1 + z).
            shared = 1.0 / ((1.0 + z) * (2.0 + z))
            larger = shared * (2.0 + z)
            total += weight * (max(x, 0.0) + twice_atanh(z * (1.0 + z) * shared))
            mean[c] = weight * larger * (1.0 if x > 0.0 else z)
            variance[c] = weight * larger * larger * z
        return total

    @staticmethod
    def constant_loop(values: Floats) -> float:
        n_wrong = 0
        for c in range(len(values)):
            n_wrong += (values[c] != 0.0) & (values[c] != 1.0)
        return np.nan if n_wrong else 0.0

    def levels(self, means: Floats, dependent: bool) -> Array:
        from scipy.special import ndtri  # Slow to import, and the service starts without it.

        return np.asarray(ndtri(means) if dependent else means, dtype=np.float32)

    def draw(self, levels: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.random(levels.shape, dtype=np.float32) < levels)

    def from_normal(self, levels: Array, noise: Array) -> Array:
        return np.asarray(noise < levels)
