"""What a family must supply."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import DTypeLike

from model_core.arrays import Array, Booleans, Floats
from model_core.errors import InputError

# exp overflows a little past this.
MAX_EXPONENT = 700.0


class Family(ABC):
    """A distribution of edges under its canonical link: log p(y) = y eta - cumulant(eta) - constant(y).

    The two loops are compiled by Numba when a fit first needs them, so they must keep to what it compiles.
    The solver sizes its steps for a cumulant whose third derivative is no larger than its second.

    Attributes
    ----------
    name, link_name, values : str
        What `family=` is called, its link's name, and the values that an edge may take, in words.
    mean_range : tuple of float, default (-inf, inf)
        The least and the greatest mean.
    binary : bool, default False
        Edges are 0 or 1 and the constant is zero, so the networks may be packed into bits.
    free_dispersion : bool, default False
        The link is the identity and errors are normal, with a variance that is estimated.

    Examples
    --------
    >>> from model_core.families import get_family
    >>> get_family("poisson").link_name
    'log'
    """

    name: str
    link_name: str
    values: str
    mean_range = (-np.inf, np.inf)
    binary = False
    free_dispersion = False

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The inverse link."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """The linear predictor eta of these means."""

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """The variance of edges with these means, at unit dispersion."""

    @abstractmethod
    def log_likelihood(self, y: Array, eta: Floats, dispersion: float = 1.0) -> Floats:
        """Of each cell."""

    @abstractmethod
    def allows(self, y: Array) -> Booleans:
        """Whether each value is one that an edge may take."""

    @staticmethod
    @abstractmethod
    def cumulant_loop(eta: Floats, weights: Floats, mean: Floats, variance: Floats) -> float:
        """Return the sum of weights * cumulant(eta), and fill in weights * mean and weights * variance."""

    @staticmethod
    @abstractmethod
    def constant_loop(values: Floats) -> float:
        """The sum of constant(y), or NaN if a value is not allowed. Missing cells arrive as zeros."""

    def cumulant(self, eta: Floats) -> Floats:
        """Of each linear predictor, in NumPy."""
        zero = np.zeros(())
        return self.log_likelihood(zero, zero) - self.log_likelihood(zero, eta) + self._cumulant_at_zero()

    def smoothed_mean(self, total: Array, cells: Array | float) -> Floats:
        """`total / cells`, moved inside `mean_range` by half an imaginary cell at each end that it has."""
        low, high = self.mean_range
        if np.isinf(low):
            return np.asarray(total / np.maximum(cells, 1e-12))
        if np.isinf(high):
            return np.asarray((total + 0.5 * (low + 1)) / (cells + 0.5))
        return np.asarray((total + 0.5 * (low + high)) / (cells + 1.0))

    def _cumulant_at_zero(self) -> float:
        return self.cumulant_loop(np.zeros(1), np.ones(1), np.empty(1), np.empty(1))

    # The rest serves `simulate` alone, and may be left as it is.

    dtype: DTypeLike = np.float32
    simulated_baseline_limit = np.inf  # on the link scale

    def levels(self, means: Floats, dependent: bool) -> Array:
        """What the draws need of the means. It is computed once for the edges that all subjects share."""
        return means.astype(np.float32)

    def draw(self, levels: Array, rng: np.random.Generator) -> Array:
        """Independent edges."""
        return self.from_normal(levels, rng.standard_normal(levels.shape, dtype=np.float32))

    def from_normal(self, levels: Array, noise: Array) -> Array:
        """Edges that inherit the dependence of standard normal `noise`."""
        raise InputError(f"The {self.name} family cannot be simulated in this way.")
