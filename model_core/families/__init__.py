"""Edge distributions with their canonical links, in plain NumPy."""

from abc import ABC, abstractmethod

import numpy as np

from model_core.arrays import Array, Booleans, Floats
from model_core.errors import InputError

# How compiled kernels tell the families apart.
BERNOULLI, GAUSSIAN, POISSON = 0, 1, 2

# exp overflows a little past this.
MAX_EXPONENT = 700.0


class Family(ABC):
    name: str
    code: int
    values: str

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """At unit dispersion."""

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Floats, dispersion: float = 1.0) -> Floats: ...

    @abstractmethod
    def allows(self, y: Array) -> Booleans: ...


class Bernoulli(Family):
    name, code, values = "bernoulli", BERNOULLI, "0 or 1"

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


class Gaussian(Family):
    name, code, values = "gaussian", GAUSSIAN, "finite numbers"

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


class Poisson(Family):
    name, code, values = "poisson", POISSON, "whole numbers from 0 up"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, MAX_EXPONENT))

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def log_likelihood(self, y: Array, eta: Floats, dispersion: float = 1.0) -> Floats:
        from scipy.special import gammaln  # Slow to import, and the service starts without it.

        return np.asarray(y * eta - self.mean(eta) - gammaln(np.asarray(y, dtype=float) + 1.0))

    def allows(self, y: Array) -> Booleans:
        return np.asarray(np.isfinite(y) & (y >= 0) & (y == np.floor(y)))


FAMILIES: dict[str, Family] = {family.name: family for family in (Bernoulli(), Gaussian(), Poisson())}


def get_family(name: str) -> Family:
    if name not in FAMILIES:
        raise InputError(f"family must be one of {', '.join(FAMILIES)}, got {name!r}.")
    return FAMILIES[name]
