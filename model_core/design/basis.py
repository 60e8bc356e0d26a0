"""The B-spline basis in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Floats
from model_core.errors import InputError

CUBIC = 3


@dataclass(frozen=True)
class SplineBasis:
    """B-splines on [0, 1]. They sum to one, unless `intercept=False` drops the first, as R's `bs` does."""

    interior_knots: tuple[float, ...] = ()
    degree: int = CUBIC
    intercept: bool = True

    @classmethod
    def create(
        cls, n_basis: int = 10, knots: Sequence[float] | None = None, intercept: bool = True
    ) -> "SplineBasis":
        """Cubic splines on the interior `knots`, or else `n_basis` functions on equally spaced ones."""
        if knots is not None:
            interior = np.asarray(knots, dtype=float)
            if interior.ndim != 1 or not np.all(np.diff(np.r_[0.0, interior, 1.0]) > 0):
                raise InputError(f"knots must increase strictly between 0 and 1, got {knots!r}.")
            return cls(tuple(interior.tolist()), CUBIC, intercept)
        if not isinstance(n_basis, int | np.integer) or n_basis < 1:
            raise InputError(f"n_basis must be a whole number of at least 1, got {n_basis!r}.")
        functions = int(n_basis) + (not intercept)
        degree = min(CUBIC, functions - 1)
        return cls(tuple(np.linspace(0, 1, functions - degree + 1)[1:-1].tolist()), degree, intercept)

    @classmethod
    def unpack(cls, settings: Mapping[str, Any]) -> "SplineBasis":
        """From its fields, as JSON gives them back."""
        knots = tuple(map(float, settings["interior_knots"]))
        return cls(knots, int(settings["degree"]), bool(settings["intercept"]))

    @property
    def size(self) -> int:
        return len(self.interior_knots) + self.degree + self.intercept

    def evaluate(self, times: ArrayLike) -> Floats:
        """The (T, K) matrix of the functions at `times`."""
        # The Cox-de Boor recursion. Importing SciPy's would double the time of a prediction from a file.
        at = check_times(times)[:, None]
        knots = np.r_[np.zeros(self.degree + 1), self.interior_knots, np.ones(self.degree + 1)]
        span = np.minimum(np.searchsorted(knots, at, side="right"), len(knots) - self.degree - 1) - 1
        values = (span == np.arange(len(knots) - 1)).astype(float)
        for degree in range(1, self.degree + 1):
            widths = knots[degree:] - knots[:-degree]
            rising = (at - knots[:-degree]) / np.where(widths > 0, widths, 1.0)
            values = (rising * values)[:, :-1] + ((1 - rising) * values)[:, 1:]
        return np.ascontiguousarray(values if self.intercept else values[:, 1:], dtype=float)


def check_times(times: ArrayLike) -> Floats:
    values = np.atleast_1d(np.asarray(times, dtype=float))
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"times must be a non-empty list of numbers, got shape {values.shape}.")
    outside = values[~((values >= 0) & (values <= 1))]
    if outside.size:
        raise InputError(f"times must lie in [0, 1], got {outside[0]:g}. Rescale them to that range.")
    return values


def observation_times(times: ArrayLike | None, n_times: int) -> Floats:
    """The times of a subject's networks: equally spaced unless given."""
    if times is None:
        return np.linspace(0.0, 1.0, n_times)
    values = check_times(times)
    if len(values) != n_times:
        raise InputError(f"times has {len(values)} values, but Y has {n_times} networks a subject.")
    return values
