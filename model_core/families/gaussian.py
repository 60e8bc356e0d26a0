"""Weighted edges, such as Fisher's z."""

import numpy as np

from model_core.arrays import Array, Booleans, Floats
from model_core.families.base import Family


class Gaussian(Family):
    name, link_name, values = "gaussian", "identity", "finite numbers"
    free_dispersion = True

    def mean(self, eta: Floats) -> Floats:
        return eta

    def link(self, mean: Floats) -> Floats:
        return mean

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def log_likelihood(self, y: Array, eta: Floats, dispersion: float = 1.0) -> Floats:
        return np.asarray(-0.5 * ((y - eta) ** 2 / dispersion + np.log(2 * np.pi * dispersion)))

    def allows(self, y: Array) -> Booleans:
        return np.asarray(np.isfinite(y))

    @staticmethod
    def cumulant_loop(eta: Floats, weights: Floats, mean: Floats, variance: Floats) -> float:
        total = 0.0
        for c in range(len(eta)):
            x, weight = eta[c], weights[c]
            total += 0.5 * weight * x * x
            mean[c] = weight * x
            variance[c] = weight
        return total

    @staticmethod
    def constant_loop(values: Floats) -> float:
        total = 0.0
        for c in range(len(values)):
            total += 0.5 * values[c] * values[c]
        return total

    def from_normal(self, levels: Array, noise: Array) -> Array:
        return np.asarray(levels + noise)
