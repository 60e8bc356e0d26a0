"""A family's cumulant with its two derivatives, computed together by its compiled loop."""

import numpy as np

from model_core.arrays import Floats
from model_core.families import Family
from model_core.runtime.callbacks import address, call_cumulants
from model_core.runtime.jit import kernel


def address_of(family: Family) -> int:
    """What a kernel passes to `call_cumulants`."""
    return address(family.cumulant_loop)


@kernel
def cumulants(family: int, eta: Floats, weights: Floats, mean: Floats, variance: Floats) -> float:
    return call_cumulants(family, eta, weights, mean, variance)


def moments(family: Family, eta: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """The sum of weights * cumulant, then weights * mean and weights * variance. Shapes must be equal."""
    mean, variance = np.empty(eta.shape), np.empty(eta.shape)
    total = cumulants(address_of(family), eta.ravel(), weights.ravel(), mean.ravel(), variance.ravel())
    return total, mean, variance
